"""Split history by time: a warm-up, rows that train, rows that calibrate, and rows whose labels are not in yet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.durations import written
from stream_icp.errors import InputError
from stream_icp.features.decay import DAY, HOUR, MINUTE
from stream_icp.features.reports import report_spans
from stream_icp.models.arithmetic import Floats, Indices
from stream_icp.models.settings import FitSettings
from stream_icp.training.history.label_times import HIDDEN_SHARE, Delays
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.split import FEWEST_INLIERS, calibration_size

_HORIZONS = (*(days * DAY for days in (30, 21, 14, 10, 7, 5, 3, 2, 1)), 12 * HOUR, 6 * HOUR, HOUR, 10 * MINUTE)
_CALIBRATION_SHARE = 0.4
_WEEK = 7 * DAY
_ENOUGH_OUTLIERS = 100
_MOST_IMMATURE = 0.55
"""The largest share of history that may wait for labels, unless the user says so."""


class TimeSplit(NamedTuple):
    """Sorted positions among the rows given, and what the length of history allows."""

    training: Indices
    calibration: Indices
    horizon: float
    reports: bool
    """Whether enough labels are due during the rows that train for models to learn from reports."""
    notes: list[str]


def plausible(times: Floats) -> NDArray[np.bool_]:
    """Which times are neither missing, nor among a few that a long silence parts from all the rest."""
    known = np.sort(times[~np.isnan(times)])
    if len(known) < 100:
        return ~np.isnan(times)
    few = len(known) // 20
    silences = np.flatnonzero(np.diff(known) > max(3 * DAY, (known[-few] - known[few]) / 20))
    first = known[silences[silences < few].max(initial=-1) + 1]
    last = known[silences[silences >= len(known) - few].min(initial=len(known) - 1)]
    within: NDArray[np.bool_] = (times >= first) & (times <= last)
    return within


def mature_age(roles: Roles, delays: Delays | None) -> float:
    """How old an event must be before no label means that it is legitimate."""
    if roles.label_delay is None and delays:
        return delays.mature_age
    return roles.label_delay or 0.0


def delay_notes(delays: Delays, label_times: Floats, times: Floats) -> list[str]:
    """What the frauds' label times have shown, in words."""
    half, most, nearly_all = (_about(delays.reported_within(share)) for share in (0.5, 0.9, 1 - HIDDEN_SHARE))
    blank = int(np.isnan(label_times).sum())
    notes = [
        f"Judging by {len(label_times) - blank:,} label times, half of all fraud is reported within {half}, 90% within "
        f"{most} and {1 - HIDDEN_SHARE:.0%} within {nearly_all}."
    ]
    if delays.mature_age > (delays.exported - times[0]) / 2:
        notes.append("History is too short to show the slowest labels, so the real delays may be longer.")
    if blank:
        notes.append(f"{blank:,} outliers have no label time, and are given delays like those of the others.")
    if delays.exported > times[-1] + DAY:
        notes.append(f"Labels go on for {_about(delays.exported - times[-1])} after the last event, and all are used.")
    return notes


def split_by_time(
    times: Floats,
    inlier: NDArray[np.bool_],
    outlier: NDArray[np.bool_],
    roles: Roles,
    settings: FitSettings,
    delays: Delays | None = None,
) -> TimeSplit:
    """The latest mature inliers calibrate, and only earlier ones train. A row that is neither kind has no label."""
    delay, start, end = mature_age(roles, delays), float(times.min()), float(times.max())
    cautions = []
    if delays:
        delay = max(0.0, delay - (delays.exported - end))
        if roles.label_delay is None and delay > _MOST_IMMATURE * (end - start):
            delay = _MOST_IMMATURE * (end - start)
            hidden = 1 - delays.reported_by(np.array([delays.exported - end + delay]))[0]
            cautions.append(
                f"History spans {_about(end - start)}, too little to wait {written(delays.mature_age)} for labels. Up "
                f"to {hidden:.0%} of the fraud among the rows that calibrate is still unreported, which keeps the "
                "false share but costs recall. A longer history mends that."
            )
    mature = inlier & (times <= end - delay)
    if mature.sum() < FEWEST_INLIERS:
        older = f" older than the --label-delay of {written(delay)}" if delay else ""
        raise InputError(
            f"History spans {_about(end - start)} and has {mature.sum():,} inliers{older}. "
            f"Fitting needs at least {FEWEST_INLIERS}, and thousands to flag rare outliers."
        )
    calibration = _calibration(times, mature, roles, settings)
    cut = float(times[calibration].min())
    before = cut - start
    reports = delays is not None or before - delay >= before / 4
    if roles.keys and not reports and roles.entity is None:
        raise InputError(
            f"History spans {_about(end - start)}, too little to learn from frauds that are confirmed "
            f"{written(delay)} late. --watch needs about {_about(3.5 * delay)} at least."
        )
    lag = delay * reports
    if delays:
        horizon = next((each for each in _HORIZONS if report_spans(each, delays.quantiles)[-1] <= 0.8 * before), 0.0)
        lag = report_spans(horizon, delays.quantiles)[-1] - horizon if horizon else 0.0
    else:
        horizon = next((each for each in _HORIZONS if each <= 0.75 * (before - lag)), 0.0)
    if roles.keys and not horizon:
        raise InputError(
            f"History spans {_about(end - start)}, too little for --entity or --watch, which need hours at least. "
            "If --time holds plain numbers, they count seconds."
        )
    warm_up = lag + min(horizon, (before - lag) / 2) if roles.keys else 0.0
    training = np.flatnonzero((inlier | outlier) & (times >= start + warm_up) & (times < cut))
    if (learnt := int(inlier[training].sum())) < FEWEST_INLIERS // 2:
        raise InputError(
            f"History spans {_about(end - start)} with {len(np.unique(times)):,} different times, which leaves "
            f"{learnt} inliers to train on before those that calibrate. Give a longer history, or a finer --time."
        )
    if outlier[training].sum() < _ENOUGH_OUTLIERS:  # too few to spare the later ones
        training = np.union1d(training, np.flatnonzero(outlier & (times >= cut)))
    stretches = {
        "only warm the features up": warm_up,
        "train": before - warm_up,
        "calibrate": end - delay - cut,
        "may still lack labels and give no inliers": delay,
    }
    notes = [f"In time order: {'; '.join(f'{_about(span)} {use}' for use, span in stretches.items() if span)}."]
    if roles.keys and not reports:
        notes.append(
            f"Confirmed frauds are not used as features: with labels {written(delay)} late, that takes about "
            f"{_about(3.5 * delay)} of history."
        )
    if roles.keys and end - delay - cut < DAY:
        notes.append("Calibration covers less than a day, so p-values may be too small at other hours.")
    return TimeSplit(training, calibration, horizon, reports, notes + cautions)


def _calibration(times: Floats, mature: NDArray[np.bool_], roles: Roles, settings: FitSettings) -> Indices:
    """The latest inliers or, if those span less than a week's cycle, a sample of a longer stretch."""
    ordered = np.sort(times[mature])
    size = calibration_size(len(ordered), settings)
    most = int(len(ordered) * (_CALIBRATION_SHARE if roles.keys else 0.5))
    size = size if settings.calibration_size else min(size, most)
    cut = min(ordered[-size], max(ordered[-1] - _WEEK, ordered[-most]))
    stretch = np.flatnonzero(mature & (times >= cut))
    stretch = stretch[np.argsort(times[stretch], kind="stable")]
    return np.sort(np.random.default_rng([settings.seed, len(stretch)]).permutation(stretch)[:size])


def _about(span: float) -> str:
    unit, size = next(
        (u, s) for u, s in (("days", DAY), ("hours", HOUR), ("minutes", MINUTE), ("seconds", 0)) if span >= 2 * s
    )
    return f"{span / (size or 1):,.0f} {unit}"
