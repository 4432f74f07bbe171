"""Which rows of a labelled history a backtest fits on, which it replays, and which of those it judges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.durations import in_words
from stream_icp.errors import InputError
from stream_icp.inputs.files.history import Table, blank_labels, read_labels, read_times
from stream_icp.inputs.files.labels import BlankLabel
from stream_icp.inputs.files.times import event_times
from stream_icp.models.arithmetic import Indices
from stream_icp.plurals import counted
from stream_icp.training.history.label_times import Delays, estimate_delays, read_label_times
from stream_icp.training.history.maturity import mature_age
from stream_icp.training.history.repeats import drop_repeats, id_codes
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.time_split import plausible

_FIT_SHARE = 0.6
_FEWEST_INLIERS = 20


class Holdout(NamedTuple):
    earlier: Indices
    later: Indices
    """In the order of screening."""
    judged: Mask
    """Which of the later rows have a label to go by. The others only feed profiles and reports."""
    outlier: Mask
    times: Floats | None
    """Like `outlier`, for every row of the table."""
    notes: list[str]
    label_times: Floats | None = None
    """For every row too, with --label-time. It is NaN for an inlier."""

    @property
    def unreported(self) -> Indices:
        """The earlier frauds that nobody knew of when the later rows began."""
        if self.label_times is None or self.times is None:
            return self.earlier[:0]
        return np.extract(self.label_times[self.earlier] > self.times[self.later[0]], self.earlier)

    @property
    def later_frauds(self) -> Indices:
        """The frauds whose labels come while the later rows are screened."""
        return np.append(self.unreported, self.later[self.outlier[self.later]])


def hold_out(
    table: Table,
    label: str,
    seed: int,
    id_field: str | None,
    ignore: Sequence[str],
    time: str | None,
    roles: Roles | None,
    blank_label: BlankLabel | None,
) -> Holdout:
    """Split a history so that no event is both fitted on and judged."""
    outlier = read_labels(table, label, None, blank_label)
    known = ~blank_labels(table, label) if blank_label == "skip" else np.ones(len(table), dtype=bool)
    rows, times, label_times, notes = np.arange(len(table)), None, None, []
    entity = roles.entity if roles else None
    if time is not None:
        if table.find(time, "for --time") == table.find(label, "for --label"):
            raise InputError("--time and --label name the same column.")
        times = event_times(table, time) if roles else read_times(table, time)
        if roles and len(rows := np.flatnonzero(plausible(times))) < len(table):
            notes.append(f"Left out: {counted(len(table) - len(rows), 'row')} with no time, or one far from the rest.")
    rows = rows[np.argsort(~known[rows], kind="stable")]  # of two copies, the one with a label stays
    rows, repeats = drop_repeats(table, label, outlier, rows, id_field, ignore, time, entity)
    labelled = rows[known[rows]]
    ids = None if id_field is None else id_codes(table, id_field, np.arange(len(table)), entity)
    parts = split_history(
        outlier[labelled], None if times is None else times[labelled], seed, None if ids is None else ids[labelled]
    )
    earlier, later = (labelled[part] for part in parts)
    if roles and times is not None:
        unlabelled = rows[~known[rows]]
        before = times[unlabelled] < times[later[0]]
        earlier, later = np.union1d(earlier, unlabelled[before]), np.append(later, unlabelled[~before])
        later = later[np.argsort(times[later], kind="stable")]
        immature = roles.label_delay
        if roles.label_time:
            frauds, label_times = labelled[outlier[labelled]], np.full(len(table), np.nan)
            label_times[frauds] = read_label_times(table, roles.label_time, roles.time, frauds, times[frauds])[1]
            delays = estimate_delays(times[frauds], label_times[frauds], float(times[later[-1]]))
            immature = _immature(delays, roles, times[later[0]], times[later[-1]], notes)
        if immature:
            known &= times <= times[later[-1]] - immature
            notes.append(f"Rows of the last {in_words(immature)} may still lack labels, and are not judged.")
    judged = known[later]
    if ids is not None and (seen := (ids[later] >= 0) & np.isin(ids[later], ids[earlier])).any():
        if time is not None and seen.mean() > 0.5:
            notes.append("Ids start again, so an event is told by its id and its values together.")
            both, no_outlier = np.append(earlier, later), np.zeros_like(outlier)
            seen &= ~np.isin(later, drop_repeats(table, label, no_outlier, both, id_field, (*ignore, time))[0])
        judged &= ~seen
        if seen.any():
            notes.append(f"Not judged: {counted(int(seen.sum()), 'later row')} with the id of an earlier one.")
    if not judged.any():
        cause = "is older than the --label-delay" if roles and roles.label_delay else "has an --id of its own"
        raise InputError(f"No row is left to judge: none of the last {1 - _FIT_SHARE:.0%} of the history {cause}.")
    count = int(np.flatnonzero(judged)[-1]) + 1  # what comes after the last of them changes nothing
    return Holdout(earlier, later[:count], judged[:count], outlier, times, repeats + notes, label_times)


def _immature(delays: Delays, roles: Roles, start: float, end: float, notes: list[str]) -> float:
    """How much of the later rows' end is not judged: at most half, with a note if that is too little."""
    since_end = delays.exported - end
    needed, most = max(mature_age(roles, delays) - since_end, 0.0), (end - start) / 2
    if needed > most:
        hidden = 1 - delays.reported_by(since_end + most)
        notes.append(
            f"History is short for its labels' delays: up to {hidden:.0%} of the fraud in the last judged week is "
            "still unreported, and flags on it count as false."
        )
    return min(needed, most)


def split_history(
    outlier: Mask, times: Floats | None, seed: int, ids: Indices | None = None
) -> tuple[Indices, Indices]:
    """The rows to fit on, and the rows to screen in their order.

    Rows with equal times, or all rows without times, are shuffled: files are often sorted by label, which would pack
    the outliers into a few windows. Without times, inliers and outliers are each split in the same proportion, and
    rows with the same code in `ids`, but for -1, go the same way.
    """
    if (inliers := int((~outlier).sum())) < _FEWEST_INLIERS:
        raise InputError(f"A backtest needs at least {_FEWEST_INLIERS} inliers, and the history has {inliers}.")
    random = np.random.default_rng(seed)
    order = random.permutation(len(outlier))
    fits = np.zeros(len(order), dtype=bool)
    if times is None:
        for kind in (False, True):
            members = np.flatnonzero(outlier[order] == kind)
            fits[members[: int(_FIT_SHARE * len(members))]] = True
        if ids is not None:
            _, first, group = np.unique(ids[order], return_index=True, return_inverse=True)
            fits = np.where(ids[order] < 0, fits, fits[first[group]])
        return np.sort(order[fits]), random.permutation(order[~fits])
    if times.min() == times.max():
        raise InputError("Every row has the same time, so there is no order to follow. Leave out --time.")
    order = order[np.argsort(times[order], kind="stable")]
    fits[: int(_FIT_SHARE * len(order))] = True
    return np.sort(order[fits]), order[~fits]
