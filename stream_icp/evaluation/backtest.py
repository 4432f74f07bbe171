"""Fit on one part of a labelled history and screen the rest, as a deployment would have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.online import OnlineRule, OnlineState, shortfall
from stream_icp.conformal.procedures import Procedure
from stream_icp.evaluation.contributions import feature_groups
from stream_icp.evaluation.deployment import Deployment
from stream_icp.evaluation.holdout import hold_out
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.inputs.files.history import Table, ids, to_rows
from stream_icp.inputs.files.labels import BlankLabel
from stream_icp.inputs.rows import Rows
from stream_icp.models.members import Candidate
from stream_icp.models.settings import FitSettings, Preset
from stream_icp.models.training_rows import TrainingRows
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted, training_matrices
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.transactions import replay_later
from stream_icp.training.selection.run import Progress

DETECTOR = "stream-icp"
ONE_CLASS = "one-class isolation forest"
BINARY = "binary random forest"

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
    variants: dict[str, Scored]
    """The detector without its profiles, its reports or both, and last as it is. Empty if it has neither."""
    fitted_rows: int
    notes: list[str]
    deployment: Deployment | None = None
    """What it takes to replay the later rows with learning on, if history has label times."""

    def screen(self, scored: Scored, stream: StreamSettings) -> Screening:
        """Flag the held-out events as `stream` says, from a cold start and with no verdicts."""
        p_values, select = scored
        size, alpha, window = len(self.fitted.calibration), stream.alpha, stream.window
        if stream.procedure is Procedure.ONLINE:
            terms = (size, alpha, stream.confidence, stream.allowance)
            flagged = OnlineRule(*terms).decide(OnlineState(), p_values).flagged
            return Screening(
                p_values, self.outlier, flagged, alpha, window, size, online=True, shortfall=shortfall(*terms)
            )
        random = np.random.default_rng(self.fitted.pipeline.settings.seed)
        starts = range(0, len(p_values), window)
        flagged = np.concatenate([select(slice(at, at + window), alpha, stream.procedure, random) for at in starts])
        return Screening(p_values, self.outlier, flagged, alpha, window, size)

    def compare(self, stream: StreamSettings, window_size: int | None, progress: Progress) -> dict[str, list[Tally]]:
        """Tally every model at the usual levels and the user's own: in windows of rising size, and then online."""
        fitting = [size for size in _WINDOW_SIZES if 2 * size <= len(self.rows)] or [len(self.rows)]
        usual = {size for size in fitting if size >= _SMALLEST_USUAL_SIZE} | set(fitting[-3:])
        sizes = sorted(usual | {window_size} if window_size else usual)
        windowed = Procedure.CONDITIONAL if stream.procedure is Procedure.ONLINE else stream.procedure
        rules: list[dict[str, object]] = [{"procedure": windowed, "window": size} for size in sizes]
        rules.append({"procedure": Procedure.ONLINE, "window": window_size or min(stream.window, sizes[-2:][0])})
        grid = [{"alpha": level, **rule} for level in sorted({*_LEVELS, stream.alpha}) for rule in rules]
        tallies: dict[str, list[Tally]] = {name: [] for name in self.scored}
        for done, changes in enumerate(grid):
            progress("screening", done, len(grid))
            for name, scored in self.scored.items():
                tallies[name].append(self.screen(scored, stream.model_copy(update=changes)).tally)
        return tallies


def run_backtest(
    table: Table,
    label: str,
    settings: FitSettings,
    *,
    id_field: str | None = None,
    ignore: Sequence[str] = (),
    time: str | None = None,
    roles: Roles | None = None,
    blank_label: BlankLabel | None = None,
    model: Path | None = None,
    progress: Progress,
    compare_features: bool = True,
) -> Backtest:
    """`time` orders the rows. With `roles` the fit follows time too, and each label acts only once it is due."""
    holdout = hold_out(table, label, settings.seed, id_field, ignore, time, roles, blank_label)
    earlier, later, judged, outlier, times, notes, label_times = holdout
    if time is not None and roles is None:
        ignore = (*ignore, time)

    def fit_and_replay(roles: Roles | None) -> tuple[Fitted, Rows, Scored]:
        fitted = fit_table(
            table,
            label,
            settings,
            id_field,
            ignore,
            rows=earlier,
            progress=progress,
            roles=roles,
            blank_label=blank_label,
            model=model,
            unreported=holdout.unreported,
        )
        progress("scoring held-out rows", 0, 1)
        pipeline = fitted.pipeline
        events = Examples.of(to_rows(table, pipeline.schema), outlier, None, label_times=label_times)
        rows = replay_later(fitted, events.take(later), events.take(holdout.unreported)).rows.take(judged)
        scores = pipeline.score(rows)
        return fitted, rows, Scored(scores[:, 0], lambda span, *rule: pipeline.model.select(scores[span], *rule))

    fitted, rows, detector = fit_and_replay(roles)
    variants = {}
    if compare_features and roles and model is None and (groups := feature_groups(fitted.pipeline.schema)):
        for name, (profiles, reports) in list(groups.items())[:-1]:
            variants[name] = fit_and_replay(replace(roles, profiles=profiles, reports=reports))[2]
        variants[list(groups)[-1]] = detector
    all_ids, screened = ids(table, fitted.pipeline.schema), later[judged]
    return Backtest(
        fitted,
        rows,
        [all_ids[row] for row in screened],
        outlier[screened],
        time,
        None if times is None else times[screened],
        {DETECTOR: detector, **_baselines(fitted, fitted.pipeline.encoder.transform(rows), progress)},
        variants,
        len(earlier),
        notes,
        None if label_times is None else Deployment(fitted, table, holdout),
    )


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
