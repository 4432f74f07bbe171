"""Split history by time: a warm-up, rows that train, rows that calibrate, and rows whose labels are not in yet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.durations import written
from stream_icp.errors import InputError
from stream_icp.features.decay import DAY, HOUR, MINUTE
from stream_icp.models.arithmetic import Floats, Indices
from stream_icp.models.settings import FitSettings
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.split import FEWEST_INLIERS, calibration_size

_HORIZONS = (*(days * DAY for days in (30, 21, 14, 10, 7, 5, 3, 2, 1)), 12 * HOUR, 6 * HOUR, HOUR, 10 * MINUTE)
_CALIBRATION_SHARE = 0.4
_WEEK = 7 * DAY
_ENOUGH_OUTLIERS = 100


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


def split_by_time(
    times: Floats, inlier: NDArray[np.bool_], outlier: NDArray[np.bool_], roles: Roles, settings: FitSettings
) -> TimeSplit:
    """The latest mature inliers calibrate, and only earlier ones train. A row that is neither kind has no label."""
    delay, start, end = roles.label_delay or 0.0, float(times.min()), float(times.max())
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
    reports = before - delay >= before / 4
    if roles.keys and not reports and roles.entity is None:
        raise InputError(
            f"History spans {_about(end - start)}, too little to learn from frauds that are confirmed "
            f"{written(delay)} late. --watch needs about {_about(3.5 * delay)} at least."
        )
    lag = delay * reports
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
    return TimeSplit(training, calibration, horizon, reports, notes)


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
