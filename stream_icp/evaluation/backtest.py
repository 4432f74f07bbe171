"""Fit on one part of a labelled history and screen the rest, as a deployment would have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.procedures import Procedure
from stream_icp.errors import InputError
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.inputs.files.history import Table, ids, read_labels, read_times, to_rows
from stream_icp.inputs.rows import Rows
from stream_icp.models.members import Candidate
from stream_icp.models.settings import FitSettings, Preset
from stream_icp.models.training_rows import TrainingRows
from stream_icp.store.fitted import Fitted, training_matrices
from stream_icp.training.fit import fit_table
from stream_icp.training.run import Progress

DETECTOR = "stream-icp"
ONE_CLASS = "one-class isolation forest"
BINARY = "binary random forest"

_FIT_SHARE = 0.6
_FEWEST_INLIERS = 20
_SMALLEST_USUAL_SIZE = 100
_LEVELS = (0.05, 0.1, 0.2)
_WINDOW_SIZES = (10, 30, 100, 300, 1_000, 3_000, 10_000)


class Scored(NamedTuple):
    """One model's p-values of the held-out events, and its flags for any span of them taken as a window."""

    p_values: NDArray[np.float64]
    select: Callable[[slice, float, Procedure, np.random.Generator], NDArray[np.bool_]]


@dataclass(frozen=True)
class Backtest:
    """A fit, and the held-out events in the order in which they are screened."""

    fitted: Fitted
    rows: Rows
    ids: list[object]
    outlier: NDArray[np.bool_]
    time_column: str | None
    times: NDArray[np.float64] | None
    scored: dict[str, Scored]
    """The detector, then each baseline that could be fitted."""

    def screen(self, name: str, alpha: float, window_size: int, procedure: Procedure) -> Screening:
        p_values, select = self.scored[name]
        random = np.random.default_rng(self.fitted.pipeline.settings.seed)
        starts = range(0, len(p_values), window_size)
        flagged = np.concatenate([select(slice(at, at + window_size), alpha, procedure, random) for at in starts])
        return Screening(p_values, self.outlier, flagged, alpha, window_size, len(self.fitted.calibration))

    def compare(
        self, alpha: float, window_size: int | None, procedure: Procedure, progress: Progress
    ) -> dict[str, list[Tally]]:
        """Tally every model at the usual levels and window sizes and at the user's own, ordered by level, then size."""
        fitting = [size for size in _WINDOW_SIZES if 2 * size <= len(self.rows)] or [len(self.rows)]
        usual = {size for size in fitting if size >= _SMALLEST_USUAL_SIZE} | set(fitting[-3:])
        sizes = sorted(usual | {window_size} if window_size else usual)
        grid = [(level, size) for level in sorted({*_LEVELS, alpha}) for size in sizes]
        tallies: dict[str, list[Tally]] = {name: [] for name in self.scored}
        for done, (level, size) in enumerate(grid):
            progress("screening windows", done, len(grid))
            for name in tallies:
                tallies[name].append(self.screen(name, level, size, procedure).tally)
        return tallies


def run_backtest(
    table: Table,
    label: str,
    settings: FitSettings,
    *,
    id_field: str | None = None,
    ignore: Sequence[str] = (),
    time: str | None = None,
    progress: Progress,
) -> Backtest:
    outlier = read_labels(table, label)
    times = None
    if time is not None:
        if table.find(time, "for --time") == table.find(label, "for --label"):
            raise InputError("--time and --label name the same column.")
        times, ignore = read_times(table, time), (*ignore, time)
    earlier, later = split_history(outlier, times, settings.seed)
    fitted = fit_table(table, label, settings, id_field, ignore, rows=earlier, progress=progress)
    pipeline = fitted.pipeline
    rows = to_rows(table, pipeline.schema).take(later)
    progress("scoring held-out rows", 0, 1)
    features = pipeline.encoder.transform(rows)
    scores = pipeline.model.score(features)
    detector = Scored(scores[:, 0], lambda span, *rule: pipeline.model.select(scores[span], *rule))
    all_ids = ids(table, pipeline.schema)
    return Backtest(
        fitted,
        rows,
        [all_ids[row] for row in later],
        outlier[later],
        time,
        None if times is None else times[later],
        {DETECTOR: detector, **_baselines(fitted, features, progress)},
    )


def split_history(
    outlier: NDArray[np.bool_], times: NDArray[np.float64] | None, seed: int
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows to fit on, and the rows to screen in their order.

    Rows with equal times, or all rows without times, are shuffled: files are often sorted by label, which would pack
    the outliers into a few windows. Without times, inliers and outliers are each split in the same proportion.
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
        return np.sort(order[fits]), random.permutation(order[~fits])
    if times.min() == times.max():
        raise InputError("Every row has the same time, so there is no order to follow. Leave out --time.")
    order = order[np.argsort(times[order], kind="stable")]
    fits[: int(_FIT_SHARE * len(order))] = True
    return np.sort(order[fits]), order[~fits]


def _baselines(fitted: Fitted, features: NDArray[np.float64], progress: Progress) -> dict[str, Scored]:
    """Plain conformal p-values of single models at scikit-learn's defaults, on the detector's own rows and features."""
    encoder, seed = fitted.pipeline.encoder, fitted.pipeline.settings.seed
    training = TrainingRows.draw(*training_matrices(encoder, fitted.history), Preset.DEFAULT, seed)
    inliers = encoder.transform(fitted.calibration.rows)
    candidates = [Candidate(ONE_CLASS, binary=False, model="isolation-forest")]
    if len(training.outliers):
        candidates.append(Candidate(BINARY, binary=True, model="random-forest"))
    baselines = {}
    for done, candidate in enumerate(candidates):
        progress(f"baseline {candidate.model}", done, len(candidates))
        member = training.fit(candidate, seed)
        baselines[candidate.name] = _conformalised(Calibration(member.score(inliers)), member.score(features))
    return baselines


def _conformalised(calibration: Calibration, scores: NDArray[np.float64]) -> Scored:
    return Scored(calibration.p_values(scores), lambda span, *rule: calibration.select(scores[span], None, *rule))
