"""How much of the end of history may still lack labels, and what to tell the user about it."""

import numpy as np

from stream_icp.durations import about, written
from stream_icp.features.decay import DAY
from stream_icp.models.arithmetic import Floats
from stream_icp.plurals import counted
from stream_icp.training.history.label_times import HIDDEN_SHARE, Delays
from stream_icp.training.history.roles import Roles

_MOST_IMMATURE = 0.55
"""The largest share of history that may wait for labels, unless the user says so."""


def mature_age(roles: Roles, delays: Delays | None) -> float:
    """How old an event must be before no label means that it is legitimate."""
    if roles.label_delay is None and delays:
        return delays.mature_age
    return roles.label_delay or 0.0


def delay_notes(delays: Delays, label_times: Floats, times: Floats) -> list[str]:
    """What the frauds' label times have shown, in words."""
    half, most, nearly_all = (about(delays.reported_within(share)) for share in (0.5, 0.9, 1 - HIDDEN_SHARE))
    blank = int(np.isnan(label_times).sum())
    notes = [
        f"Judging by {counted(len(label_times) - blank, 'label time')}, half of all fraud is reported within {half}, "
        f"90% within {most} and {1 - HIDDEN_SHARE:.0%} within {nearly_all}."
    ]
    if delays.mature_age > (delays.exported - times[0]) / 2:
        notes.append("History is too short to show the slowest labels, so the real delays may be longer.")
    if blank:
        notes.append(f"The label time is blank for {counted(blank, 'outlier')}, so delays are drawn from the others'.")
    if delays.exported > times[-1] + DAY:
        notes.append(f"Labels go on for {about(delays.exported - times[-1])} after the last event, and all are used.")
    return notes


def immature_span(roles: Roles, delays: Delays | None, start: float, end: float) -> tuple[float, list[str]]:
    """The length of the last stretch of history, which gives no inliers, and a note if it had to be cut short."""
    if delays is None:
        return mature_age(roles, delays), []
    since_end = delays.exported - end
    needed, most = max(0.0, mature_age(roles, delays) - since_end), _MOST_IMMATURE * (end - start)
    if roles.label_delay is not None or needed <= most:
        return needed, []
    hidden = 1 - delays.reported_by(since_end + most)
    note = (
        f"History spans {about(end - start)}, too little to wait {written(delays.mature_age)} for labels. Up to "
        f"{hidden:.0%} of the fraud among the rows that calibrate is still unreported, which keeps the false share but "
        "can cost most of the recall. A longer history mends that."
    )
    return most, [note]
