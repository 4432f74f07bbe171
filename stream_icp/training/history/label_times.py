"""Read when each fraud of history was reported, and estimate how long reports take."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.features.decay import DAY, HOUR, MINUTE
from stream_icp.inputs.files.columns import read_numbers
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.files.times import label_time_field, time_field
from stream_icp.inputs.names import quoted
from stream_icp.inputs.schema import Field
from stream_icp.models.arithmetic import Floats, Indices

HIDDEN_SHARE = 0.03
"""An event is mature once no more than this share of the frauds of its age is unreported."""
_QUANTILES = 101
_LONGEST_MEDIAN = 730 * DAY
_FEWEST_AT_RISK = 20


class Delays(NamedTuple):
    """How long frauds take to be reported, and up to when history has their reports."""

    quantiles: tuple[float, ...]
    exported: float

    @property
    def mature_age(self) -> float:
        """The age at which about `HIDDEN_SHARE` of fraud is still hidden, rounded up to a plain duration."""
        age = self.reported_within(1 - HIDDEN_SHARE)
        unit = next((unit for unit in (DAY, HOUR, MINUTE) if age >= 5 * unit), 1.0)
        return float(np.ceil(age / unit) * unit)

    def reported_within(self, share: float) -> float:
        """The time within which this share of the frauds is reported."""
        return float(np.quantile(self.quantiles, share))

    def reported_by(self, age: float) -> float:
        """The share of the frauds of this age that have been reported."""
        return float(np.searchsorted(self.quantiles, age, "right")) / len(self.quantiles)


def read_label_times(
    table: Table, column: str, time_column: str, frauds: Indices, event_times: Floats
) -> tuple[Field, Floats]:
    """The column's field, and the label time of each row in `frauds`, or NaN. Other rows' cells are not read."""
    at = table.find(column, "for --label-time")
    events = time_field(table, time_column)
    in_seconds, field = events.kind == "number", label_time_field(table, at, frauds, events)
    label_times = read_numbers(table, at, field, table.options.missing, frauds)
    known = ~np.isnan(label_times)
    if not known.any():
        raise InputError(
            f"{table.source}: no outlier has a time in column {quoted(column)}, so --label-time cannot tell how long "
            "labels take. Fill it in, or give --label-delay instead."
        )
    other_unit = (field.kind == "number") != in_seconds
    if other_unit or np.median((label_times - event_times)[known]) > _LONGEST_MEDIAN:
        clock = "plain seconds" if in_seconds else "timestamps"
        problem = f"is not on the clock of {quoted(time_column)}, which holds {clock}. --label-time needs the same"
        raise table.error(int(frauds[known.argmax()]), at, problem)
    if (label_times[known] % DAY == 0).all():  # dates without a clock: one on the day of its event is not before it
        same_day = (label_times < event_times) & (label_times + DAY > event_times)
        label_times[same_day] += DAY
    if (early := label_times < event_times).any():
        problem = (
            f"is before the row's own {quoted(time_column)}, as {early.sum():,} of {known.sum():,} label times are. "
            "--label-time is the moment when a label became known, in the same unit and time zone, or else blank"
        )
        raise table.error(int(frauds[early.argmax()]), at, problem)
    return field, label_times


def estimate_delays(event_times: Floats, label_times: Floats, last_event: float) -> Delays:
    """The delays of all frauds, from those that were reported before history was exported.

    A recent fraud is in history only if its report was quick, so the delays seen are too short. Lynden-Bell's
    estimator corrects that: it compares each delay only with the frauds that are old enough to have shown it.
    """
    known = ~np.isnan(label_times)
    event_times, label_times = event_times[known], label_times[known]
    # Labels after the last event show that history was exported later, but a few may be mistyped.
    strays = min(2 + len(label_times) // 1_000, (len(label_times) - 1) // 2)
    exported = max(last_event, float(np.sort(label_times)[-1 - strays]))
    seen = label_times <= exported
    delays, ages = np.sort((label_times - event_times)[seen]), np.sort(exported - event_times[seen])
    at_risk = np.arange(1, len(delays) + 1) - ages.searchsorted(delays, "left")
    # The longest delays are compared with few frauds, and one of them must not stand for a large share.
    at_risk = np.maximum(at_risk, np.minimum(np.arange(1, len(delays) + 1), _FEWEST_AT_RISK))
    reported: NDArray[np.float64] = np.append(np.cumprod((1 - 1 / at_risk)[:0:-1])[::-1], 1.0)
    quantiles = delays[reported.searchsorted(np.linspace(0, 1, _QUANTILES), "left")]
    return Delays(tuple(quantiles.tolist()), exported)
