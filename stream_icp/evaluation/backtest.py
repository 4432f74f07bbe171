"""Fit on one part of a labelled history and screen the rest, as a deployment would have."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.conformal.online import shortfall
from stream_icp.conformal.procedures import Procedure
from stream_icp.errors import InputError
from stream_icp.evaluation.advice import LONGEST_WAIT
from stream_icp.evaluation.baselines import DETECTOR, Baselines, Scored
from stream_icp.evaluation.caseload import Caseload
from stream_icp.evaluation.deployment import Deployment
from stream_icp.evaluation.holdout import Holdout, hold_out
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.features.entities import times_and_keys
from stream_icp.features.profiles import Profiles
from stream_icp.features.reports import Reports
from stream_icp.inputs.files.history import Table, ids, to_rows
from stream_icp.inputs.files.labels import BlankLabel
from stream_icp.inputs.rows import Rows
from stream_icp.models.settings import FitSettings
from stream_icp.screening.context import Context, online_terms
from stream_icp.screening.events import Events, named
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.screen import NextEvents, decisions, screen
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.stream import Step, Stream
from stream_icp.screening.window import ClosedWindow
from stream_icp.store.fitted import Fitted
from stream_icp.store.version import Version
from stream_icp.training.fit import fit_table
from stream_icp.training.history.roles import Roles
from stream_icp.training.selection.run import Progress

_SMALLEST_USUAL_SIZE = 100
_PLAUSIBLE_UNIX_SECONDS = (6e8, 4.2e9)
_UNITS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_LEVELS = (0.05, 0.1, 0.2)
_WINDOW_SIZES = (10, 30, 100, 300, 1_000, 3_000, 10_000)


@dataclass(frozen=True)
class Backtest:
    """A fit, and the later events. All are screened, and `rows`, `ids`, `outlier` and `times` are of those judged."""

    fitted: Fitted
    history: Events
    """Every row of the table, as it was read."""
    later: NDArray[np.intp]
    judged: NDArray[np.intp]
    rows: Rows
    ids: list[object]
    outlier: NDArray[np.bool_]
    time_column: str | None
    times: NDArray[np.float64] | None
    scored: dict[str, Scored]
    """The detector, then each baseline that could be fitted."""
    variants: dict[str, Scored]
    """A quick model without profiles, reports or both, and last with all features. Empty if there are neither."""
    fitted_rows: int
    notes: list[str]
    deployment: Deployment | None = None
    """What it takes to replay the later rows with learning on, if history has label times."""

    def steps(self, scored: Scored, settings: ScreenSettings, with_features: bool) -> list[Step]:
        """Screen the later events as `run` would on a file, from a cold start and with no verdicts."""
        scorer, events = scored
        rows = events.rows if with_features else Rows(events.rows.numbers[:, :0], events.rows.categories[:, :0])
        events = Events(
            events.offsets, events.ids, rows, scores=events.scores, times=events.times, hashes=events.hashes
        )
        stream, context = Stream(settings), Context(scorer, None, online_terms(settings, scorer.version))
        return stream.decide(events, context, len(events), 0.0, None) + stream.close("end")

    def screen(self, scored: Scored, settings: ScreenSettings) -> Screening:
        """What `steps` decides of the judged events."""
        steps = self.steps(scored, settings, with_features=settings.priority == "money")  # windows would copy them
        flagged, _, alerts = decisions(steps)
        windows = [step.record for step in steps if isinstance(step, ClosedWindow)]
        cases, blocks = [alert.case.offset for alert in alerts], [alert.action == "block" for alert in alerts]
        size, at, has_level = len(self.fitted.calibration), self.judged, settings.online and settings.budget is None
        return Screening(
            *(scored.events.scores[at, 0], self.outlier, flagged[at], settings.alpha, settings.window, size),
            positions=at,
            online=settings.online,
            shortfall=shortfall(size, settings.alpha, settings.confidence, settings.allowance) if has_level else None,
            caseload=Caseload.of(flagged, cases, blocks, windows).take(at),
            budget=settings.budget,
        )

    def outcomes(self, screening: Screening) -> pl.DataFrame:
        entities, events = self.fitted.pipeline.schema.entities, self.scored[DETECTOR].events
        amounts = keys = None
        if entities and entities.amount:
            column = [field.name for field in self.fitted.pipeline.schema.numeric].index(entities.amount)
            amounts = self.history.rows.numbers[self.later[self.judged], column]
        if entities and entities.entity and events.hashes is not None:
            keys = events.hashes[self.judged, 0]
        return screening.outcomes(self.seconds, amounts, keys)

    @property
    def moments(self) -> NDArray[np.float64] | None:
        """Unix seconds, unless the time column holds a counter, a year or seconds since some start."""
        if (times := self.times) is None:
            return None
        earliest, latest = _PLAUSIBLE_UNIX_SECONDS
        return next(
            (times / unit for unit in _UNITS_PER_SECOND if earliest < times[0] / unit <= times[-1] / unit < latest),
            None,
        )

    @property
    def seconds(self) -> NDArray[np.float64] | None:
        """The times, if their unit is known. A model with --time reads plain numbers as seconds."""
        return self.times if self.fitted.pipeline.schema.entities else self.moments

    @property
    def pace(self) -> float:
        """The seconds from one event to the next, or 0 if that is not known."""
        return 0.0 if (seconds := self.seconds) is None else float(seconds[-1] - seconds[0]) / len(seconds)

    def compare(self, stream: ScreenSettings, window_size: int | None, progress: Progress) -> dict[str, list[Tally]]:
        """Tally every model at the usual levels and the user's own: in windows of rising size, and then online."""
        fitting = [size for size in _WINDOW_SIZES if 2 * size <= len(self.rows)] or [len(self.rows)]
        usual = {size for size in fitting if size >= _SMALLEST_USUAL_SIZE} | set(fitting[-3:])
        usual |= set([size for size in fitting if size * self.pace <= LONGEST_WAIT][-2:])
        sizes = sorted(usual | {window_size} if window_size else usual)
        windowed = Procedure.CONDITIONAL if stream.online else stream.procedure
        rules: list[dict[str, object]] = [{"procedure": windowed, "window": size} for size in sizes]
        rules.append({"procedure": Procedure.ONLINE, "window": window_size or min(stream.window, sizes[-2:][0])})
        grid = [
            {"alpha": level, "budget": None, "block": None, **rule}
            for level in sorted({*_LEVELS, stream.alpha})
            for rule in rules
        ]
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
    fitted = fit_table(
        *(table, label, settings, id_field, ignore),
        rows=earlier,
        progress=progress,
        roles=roles,
        blank_label=blank_label,
        model=model,
        unreported=holdout.unreported,
    )
    progress("scoring held-out rows", 0, 1)
    schema = fitted.pipeline.schema
    history = Events(list(range(len(table))), ids(table, schema, positions=False), to_rows(table, schema))
    detector = _screen_later(Scorer(Version.of(fitted)), history, holdout, table.source)
    baselines, screened = Baselines(detector, fitted.history, progress), later[judged].tolist()
    return Backtest(
        fitted,
        history,
        later,
        np.flatnonzero(judged),
        detector.events.rows.take(judged),
        [detector.events.ids[at] for at in np.flatnonzero(judged).tolist()],
        outlier[screened],
        time,
        None if times is None else times[screened],
        {DETECTOR: detector, **baselines.forests()},
        baselines.feature_groups() if compare_features and model is None and outlier[screened].any() else {},
        len(earlier),
        notes,
        None if label_times is None else Deployment(fitted, history, holdout),
    )


def _screen_later(scorer: Scorer, history: Events, holdout: Holdout, source: str) -> Scored:
    """Compute the later events' features and scores. Each fraud counts in the reports once its label is due."""
    later, reports = holdout.later, None
    if (known := scorer.version.frauds) is not None:
        assert known.times is not None
        assert known.keys is not None
        frauds, label_times = holdout.later_frauds, None
        times, keys = times_and_keys(scorer.schema, history.rows.take(frauds))
        if known.label_times is not None and holdout.label_times is not None:
            label_times = np.append(known.label_times, holdout.label_times[frauds])
        reports = Reports(scorer.schema, np.append(known.times, times), np.vstack([known.keys, keys]), label_times)
    names = named([history.ids[row] for row in later.tolist()], later.tolist())
    events = Events(list(range(len(later))), names, history.rows.take(later))
    stream = Stream(ScreenSettings(), Profiles(None))
    [result] = screen([NextEvents(stream, Context(scorer, reports, None), events, len(later))])
    for offset, why in result.failures.items():
        raise InputError(f"{source}: row {later[offset] + 1} cannot be scored. {why.detail}")
    return Scored(scorer, result.events)
