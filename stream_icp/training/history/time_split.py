"""Split history by time: a warm-up, rows that train, rows that calibrate, and rows whose labels are not in yet.

The latest mature stretch calibrates, since it is most like the traffic to come. It also holds many of the known frauds,
and those can train only beside inliers of their own time, or models learn that recent means fraud. So a fifth of the
entities give that stretch's inliers to training. Whole entities do, because one card's events resemble each other, and
an inlier whose neighbours have trained looks more ordinary than a future one will.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.durations import about, written
from stream_icp.errors import InputError
from stream_icp.features.decay import DAY, HOUR, MINUTE
from stream_icp.features.reports import report_spans
from stream_icp.models.arithmetic import Floats, Indices
from stream_icp.models.settings import FitSettings
from stream_icp.models.training_rows import MOST_INLIERS
from stream_icp.plurals import counted
from stream_icp.training.history.label_times import Delays
from stream_icp.training.history.maturity import immature_span
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.split import FEWEST_INLIERS, calibration_size

_HORIZONS = (*(days * DAY for days in (30, 21, 14, 10, 7, 5, 3, 2, 1)), 12 * HOUR, 6 * HOUR, HOUR, 10 * MINUTE)
_WEEK = 7 * DAY
_CALIBRATION_SHARE = 0.4
_AMPLE_CALIBRATION = 100_000
"""Beyond this, calibration takes a quarter of the inliers at most, and leaves the time before it to the features."""
_HELD_SHARE = 0.8
"""Of the entities in the latest stretch, those whose inliers calibrate."""
_FEWEST_ENTITIES = 50
_FEW_OUTLIERS, _ENOUGH_OUTLIERS, _AMPLE_OUTLIERS = 100, 200, 2_000
_SHORTEST_WARM_UP = 0.02
"""As a share of the mature inliers."""
_UNIT_ADVICE = "If --time holds plain numbers, they count seconds, unless --time-format states a unit such as h or d."


class TimeSplit(NamedTuple):
    """Sorted positions among the rows given, and what the length of history allows."""

    training: Indices
    calibration: Indices
    horizon: float
    reports: bool
    """Whether enough labels are due during the rows that train for models to learn from reports."""
    notes: list[str]


class _Latest(NamedTuple):
    """The latest mature stretch, and what becomes of its inliers."""

    start: float
    calibration: Indices
    training: Indices
    """Empty unless the stretch is split by entity."""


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


def split_by_time(
    times: Floats,
    inlier: NDArray[np.bool_],
    outlier: NDArray[np.bool_],
    roles: Roles,
    settings: FitSettings,
    delays: Delays | None = None,
    entities: Indices | None = None,
) -> TimeSplit:
    """Split rows in time order. A row of neither kind has no label. `entities` numbers each row's, or is -1."""
    start, end = float(times.min()), float(times.max())
    delay, cautions = immature_span(roles, delays, start, end)
    mature = times <= end - delay
    inliers = np.flatnonzero(inlier & mature)
    if len(inliers) < FEWEST_INLIERS:
        older = f" older than the --label-delay of {written(roles.label_delay)}" if roles.label_delay else ""
        advice = f" {_UNIT_ADVICE}" if end - start < HOUR else ""
        raise InputError(
            f"History spans {about(end - start)} and has {counted(len(inliers), 'inlier')}{older}. "
            f"Fitting needs at least {FEWEST_INLIERS}, and thousands to flag rare outliers.{advice}"
        )
    latest = _latest_stretch(times, inliers, entities, roles, settings)
    before, shared = latest.start - start, bool(len(latest.training))
    reports = delays is not None or before >= 1.2 * delay
    if roles.keys and not reports and roles.entity is None:
        raise InputError(
            f"History spans {about(end - start)}, too little to learn from frauds that are confirmed "
            f"{written(delay)} late. --watch needs about {about(3.5 * delay)} at least."
        )
    horizon, lag = _horizon(before, delay * reports, delays, shared)
    if roles.keys and not horizon:
        raise InputError(
            f"History spans {about(end - start)}, too little for --entity or --watch, which need hours at least. "
            + _UNIT_ADVICE
        )

    frauds = outlier & (mature if shared else times < latest.start)
    warm_up = lag + min(horizon, (before - lag) / 2) if roles.keys else 0.0
    warm_up = min(warm_up, _affordable_warm_up(times[inliers], times[frauds], bool(roles.watch)) - start)
    earlier = inliers[(times[inliers] >= start + warm_up) & (times[inliers] < latest.start)]
    if len(earlier) < FEWEST_INLIERS // 2:
        raise InputError(
            f"History spans {about(end - start)} with {counted(len(np.unique(times)), 'different time')}, which leaves "
            f"{counted(len(earlier), 'inlier')} to train on before those that calibrate. "
            "Give a longer history, or a finer --time."
        )
    frauds &= times >= start + warm_up
    if frauds.sum() < _FEW_OUTLIERS:  # too few to spare the later ones
        frauds = outlier & (times >= start + warm_up)
    if shared:  # Thinned like the latest inliers, as far as there are enough, so that fraud is as common at any time.
        kept = max(round(len(earlier) * (1 - _HELD_SHARE)), 2 * MOST_INLIERS - len(latest.training))
        earlier = np.random.default_rng([settings.seed, len(earlier)]).permutation(earlier)[:kept]
    training = np.sort(np.concatenate([earlier, latest.training, np.flatnonzero(frauds)]))

    stretches = {
        "to build up the features": warm_up,
        "to train the models": before - warm_up,
        "for the calibration inliers": end - delay - latest.start,
        "whose frauds may not all be reported yet": delay,
    }
    uses = ", ".join(f"{about(span)} {use}" for use, span in stretches.items() if span)
    notes = [f"History was split by time, oldest first: {uses}."]
    if roles.keys and not reports:
        notes.append(
            f"Confirmed frauds are not used as features: with labels {written(delay)} late, that takes about "
            f"{about(3.5 * delay)} of history."
        )
    if roles.keys and end - delay - latest.start < DAY:
        notes.append("Calibration covers less than a day, so p-values may be too small at other hours.")
    return TimeSplit(training, latest.calibration, horizon, reports, notes + cautions)


def _latest_stretch(
    times: Floats, inliers: Indices, entities: Indices | None, roles: Roles, settings: FitSettings
) -> _Latest:
    """The latest inliers calibrate or, if those span less than a week's cycle, a sample of a longer stretch."""
    count = len(inliers)
    most = int(min(count * _CALIBRATION_SHARE, max(_AMPLE_CALIBRATION, count / 4))) if roles.keys else count // 2
    size = calibration_size(count, settings)
    size = size if settings.calibration_size else min(size, most)
    ordered = np.sort(times[inliers])

    def stretch_for(share: float) -> Indices:
        needed, longest = (min(count, round(each / share)) for each in (size, most))
        stretch: Indices = inliers[times[inliers] >= min(ordered[-needed], max(ordered[-1] - _WEEK, ordered[-longest]))]
        return stretch

    def sample(rows: Indices) -> Indices:
        return np.sort(np.random.default_rng([settings.seed, len(rows)]).permutation(rows)[:size])

    if entities is not None and size <= most:
        stretch = stretch_for(_HELD_SHARE)
        if (held := _held_entities(entities[stretch], size, settings.seed)) is not None:
            return _Latest(float(times[stretch].min()), sample(stretch[held]), stretch[~held])
    calibration = sample(stretch_for(1.0))
    return _Latest(float(times[calibration].min()), calibration, calibration[:0])


def _held_entities(entities: Indices, fewest_rows: int, seed: int) -> NDArray[np.bool_] | None:
    """Which rows belong to a random `_HELD_SHARE` of the entities. None if those could not stand for the rest."""
    entities = np.where(entities < 0, -1 - np.arange(len(entities)), entities)
    _, first, inverse, sizes = np.unique(entities, return_index=True, return_inverse=True, return_counts=True)
    if len(entities) ** 2 / (sizes**2).sum() < _FEWEST_ENTITIES:  # their effective number, if a few have most rows
        return None
    order = np.random.default_rng([seed, len(sizes)]).permutation(np.argsort(first))
    needed = np.cumsum(sizes[order]).searchsorted(max(fewest_rows, _HELD_SHARE * len(entities))) + 1
    return np.isin(inverse, order[:needed])


def _horizon(before: float, delay: float, delays: Delays | None, shared: bool) -> tuple[float, float]:
    """How far back features may look, and how much further reports do. None may still grow once calibration begins."""
    for horizon in _HORIZONS:
        lag = report_spans(horizon, delays.quantiles)[-1] - horizon if delays else delay
        # Unless the latest stretch trains too, some rows before it must show the features full-grown.
        if horizon <= (before - lag) * (1.0 if shared else 0.75):
            return horizon, lag
    return 0.0, 0.0


def _affordable_warm_up(inlier_times: Floats, fraud_times: Floats, watches: bool) -> float:
    """The time by which the warm-up must end. A fraud with a half-grown profile teaches more than none does.

    But one at a watched value whose earlier frauds are missing from history looks ordinary, and misleads. So with
    watched columns the warm-up may take a third of the frauds.
    """
    soonest = float(np.quantile(inlier_times, _SHORTEST_WARM_UP))
    if not len(fraud_times):
        return np.inf
    spared = max(2 * len(fraud_times) // 3, _ENOUGH_OUTLIERS) if watches else _AMPLE_OUTLIERS
    return max(soonest, float(np.sort(fraud_times)[-min(spared, _AMPLE_OUTLIERS) :][0]))
