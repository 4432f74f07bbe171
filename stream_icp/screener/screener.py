"""Screen raw payments from Python."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn, Self

import msgspec
import numpy as np
import river.base

from stream_icp.alarms.columns import ColumnWatch
from stream_icp.conformal.arrays import Mask
from stream_icp.conformal.online import shortfall
from stream_icp.errors import InputError
from stream_icp.features.currencies import currency_warning, stored_currency_column
from stream_icp.features.entities import enrich, model_schema
from stream_icp.features.profiles import Profiles
from stream_icp.feedback.snapshot import Snapshot
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.frames import polars_columns
from stream_icp.inputs.files.loading import table_from_frame
from stream_icp.inputs.files.wanted import WantedColumns
from stream_icp.inputs.messages.decoded import Decoded
from stream_icp.inputs.messages.envelopes import Envelopes
from stream_icp.inputs.rejection import Cause
from stream_icp.plurals import counted
from stream_icp.screener import saving
from stream_icp.screener.frames import as_polars, event_message, frame_messages, like, require_frame, row_name
from stream_icp.screener.frauds import KnownFrauds
from stream_icp.screener.settings import FitArguments, RunArguments
from stream_icp.screening.context import Context, online_terms, settings_for
from stream_icp.screening.events import Events, named
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.screen import NextEvents, decisions, screen
from stream_icp.screening.stream import Step, Stream
from stream_icp.screening.triage import Alert
from stream_icp.store.fitted import Fitted
from stream_icp.store.version import Version
from stream_icp.training.fit import fit_table
from stream_icp.training.history.label_checks import unlabelled_fraud

_LATEST_TIMES = 1_000


@river.base.Estimator.register  # its pipelines take no other steps
class Screener:
    """Gives payments the p-values and flags that `stream-icp run` gives them in a file.

    Make one with `fit` or `load`. It remembers each entity from call to call, so give it payments in time order, from
    one thread. It never refits, and writes nothing until `save`.

    Attributes:
        notes: How history was read, and any warnings about the model, as `stream-icp fit` prints them.
    """

    def __init__(self) -> None:
        raise TypeError("Make a Screener with `Screener.fit` or `Screener.load`.")

    @classmethod
    def _of(
        cls, version: Version, snapshot: Snapshot, origin: Fitted | saving.LoadedFrom, settings: RunArguments
    ) -> Self:
        screener = cls.__new__(cls)
        screener._start(version, snapshot, origin, settings)
        return screener

    def _start(
        self, version: Version, snapshot: Snapshot, origin: Fitted | saving.LoadedFrom, settings: RunArguments
    ) -> None:
        settings = settings_for(settings, version.manifest)
        self._settings, self._origin = settings, origin
        self._scorer = Scorer(version, settings.reading)
        self._frauds = KnownFrauds(version, snapshot, settings.reading)
        price = snapshot.verdicts.at(version.manifest.learning.price_from, time.time())
        terms = online_terms(settings, version, price)
        self._context = Context(self._scorer, self._frauds.reports(), terms)
        self._profiles = Profiles(version.profiles)
        self._stream = Stream(settings, self._profiles)
        self._columns, self._position = ColumnWatch.of(version), 0
        self._latest_times: deque[float] = deque(maxlen=_LATEST_TIMES)
        self.notes = [*self._scorer.schema.doubts, *self._scorer.schema.notes, *version.manifest.summary.warnings]
        if settings.priority == "money" and (
            column := stored_currency_column(self._scorer.schema, version.calibration_rows)
        ):
            warnings.warn(currency_warning(column), stacklevel=4)
        size = version.pipeline.model.calibration_size
        if terms and not terms.budget and (problem := shortfall(size, terms.alpha, terms.confidence, terms.allowance)):
            warnings.warn(problem, stacklevel=4)

    @classmethod
    def fit(cls, frame: Any, *, label: str, **settings: Any) -> Self:
        """Fit on labelled history, as `stream-icp fit` does.

        Args:
            frame: A pandas or polars frame of raw payments, or of ready-made features.
            label: The column that marks fraud.
            settings: Those of `stream-icp fit`, such as `id`, `time`, `entity`, `amount`, `watch`, `label_time` and
                `seed`; and those that `load` takes.
        """
        given = FitArguments.of(settings | {"label": label})
        require_frame(frame)
        if not len(frame):
            raise InputError("The data frame has no rows.")
        table = given.meant(table_from_frame(frame, given.reading, given.clock_column, given.ignore))
        roles = given.roles(time_alone=True)
        fitted = fit_table(
            *(table, label, given.fitting, given.id, given.ignore),
            model=given.model,
            roles=roles,
            blank_label=given.blank_label,
        )
        screener = cls._of(Version.of(fitted), Snapshot(), fitted, given)
        for doubt in fitted.pipeline.schema.doubts:
            warnings.warn(doubt, stacklevel=2)
        if suspicion := unlabelled_fraud(fitted):
            screener.notes.append(f"{suspicion} DIR is the store that `save` makes.")
        return screener

    @classmethod
    def load(cls, store: str | PathLike[str], **settings: Any) -> Self:
        """Load a store's active version, with the frauds and the price that the store knows now.

        Args:
            store: The store's folder.
            settings: Those of `stream-icp run` that read and decide events, such as `budget`, `alpha`, `cases`
                and `reasons`. Without them it has the defaults of `run`.
        """
        given, source = RunArguments.of(settings), Store(Path(store))
        pointer = source.pointer()
        origin = saving.LoadedFrom(Store(source.path.absolute()), pointer.labels_through)
        return cls._of(source.load(pointer.version), source.snapshot.read(), origin, given)

    def screen(self, frame: Any, *, features: bool = False) -> Any:
        """Screen the next payments, and return a frame of the same kind with a row for each.

        Its columns are `id`, `p_value`, `p_inlier`, `p_outlier` and `flagged`; and with that setting, `reasons`.
        `online` adds `threshold`, and for flags `case`, `opens_case`, `action` and `priority`. Under any other
        procedure the end of the frame closes a window, as the end of a file does. A row that `skip` names has no
        p-value. With an entity and ids, `repeat` marks a payment that was screened before, and is not flagged again.

        Args:
            frame: A pandas or polars frame.
            features: Whether to add what the models saw, in columns whose names begin with `feature.`.

        Raises:
            InputError: A row cannot be screened. It is named, and no row of the frame has been counted.
        """
        table, schema, reading = as_polars(frame), self._scorer.schema, self._settings.reading
        if len(table) and not Envelopes(reading.event_path).may_wrap(set(table.columns)):
            names = [name for name, _ in polars_columns(table.head(0))]
            WantedColumns.of(schema, reading, labelled=False).check(names, "The data frame")
        columns = self._screen(frame_messages(table), lambda at: row_name(frame, at, schema.id_field), features)
        return like(frame, columns)

    def screen_one(self, event: Mapping[Any, Any], *, features: bool = False) -> dict[str, Any]:
        """Screen the next payment, and return what `screen` would as a dictionary.

        Only `procedure="online"` can decide a payment by itself. Under any other, `flagged` is `None`.
        """
        result = self._screen_one(event, features)
        if not self._settings.online:
            result["flagged"] = None
            warnings.warn(
                f"The procedure {self._settings.procedure} decides whole windows, so `flagged` is None. Give procedure="
                '"online" to decide each payment at once.',
                stacklevel=2,
            )
        return result

    def add_frauds(self, frauds: Any) -> None:
        """Count some payments as fraud against their entities and watched values, as `run --labels` does.

        Each counts from its label time, or else after the label delay, so it may be given before it is due.

        Args:
            frauds: Whole payments, as a frame, a dictionary or a list of dictionaries. If they have the label
                column, only those that it marks as fraud count.
        """
        self._frauds.add(frauds)
        self._context = Context(self._scorer, self._frauds.reports(), self._context.terms)

    def save(self, store: str | PathLike[str]) -> int:
        """Add the model to a store as its active version, with the profiles and the frauds so far. Return its number.

        `stream-icp run` then gives later payments the p-values that this screener would.
        """
        version = self._scorer.version
        profiles = saving.carried_profiles(version.profiles, self._profiles, self._latest_times)
        return saving.save(Store(Path(store)), version, self._origin, profiles, list(self._frauds.labels.values()))

    def score_one(self, x: Mapping[Any, Any]) -> float:
        """Screen the next payment, and return one minus its p-value: in river, a high score is anomalous."""
        return 1.0 - float(self._screen_one(x, features=False)["p_value"])

    def learn_one(self, x: Mapping[Any, Any], y: Any = None) -> None:
        """Do nothing, so that a river pipeline can run. `score_one` has counted the payment already."""

    @property
    def _supervised(self) -> bool:
        """River's pipelines ask each step for this."""
        return False

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Screener cannot be pickled or copied. Use `save`, and then `Screener.load`.")

    def _screen_one(self, event: Mapping[Any, Any], features: bool) -> dict[str, Any]:
        columns = self._screen([event_message(event)], lambda _: "The event", features)
        result = {name: each.item(0) if isinstance(each, np.ndarray) else each[0] for name, each in columns.items()}
        return {name: None if isinstance(each, float) and np.isnan(each) else each for name, each in result.items()}

    def _screen(self, messages: list[bytes | None], name: Callable[[int], str], features: bool) -> dict[str, Any]:
        decoded = self._read(messages, name)
        first, self._position = self._position, self._position + len(messages)
        offsets = [first + at for at in decoded.kept]
        events = Events(offsets, decoded.ids, decoded.rows)
        now, stream = time.time(), self._stream
        if self._scorer.schema.entities is None and stream.deadline is not None and now >= stream.deadline:
            stream.close("time")  # without times of their own, events come when they are given
        [result] = screen([NextEvents(stream, self._context, events, self._position)], now)
        flagged, thresholds, alerts = decisions(result.steps + ([] if self._settings.online else stream.close("end")))
        self._warn_if_spent(result.steps)
        for offset, why in result.failures.items():  # `_read` has ruled out the models that are known to refuse rows
            raise InputError(f"{name(offset - first)} cannot be screened. {why.detail}")
        events = result.events
        self._scorer.absence.update(messages, decoded)
        originals = events.without_retries()
        self._columns.update(originals.rows, originals.hashes, originals.ids)
        self._profiles.expire()
        if events.times is not None:
            self._latest_times.extend(events.times[-_LATEST_TIMES:].tolist())

        columns: dict[str, Any] = {"id": _plain_ids(events.ids, offsets)}
        columns |= zip(("p_value", "p_inlier", "p_outlier"), events.scores.T.copy(), strict=False)
        columns["flagged"] = flagged
        if self._settings.online:
            columns |= {"threshold": thresholds} | _case_columns(flagged, alerts)
        if (entities := self._scorer.schema.entities) and entities.entity and self._scorer.schema.id_field:
            columns["repeat"] = np.zeros(len(events), np.bool_) if events.retried is None else events.retried
        if events.retried is not None:
            warnings.warn("Some payments were screened before, and are not flagged again: see `repeat`.", stacklevel=3)
        if self._settings.reasons:
            explained = iter(self._scorer.explainer.explain(events.rows.take(flagged), self._settings.reasons))
            columns["reasons"] = [msgspec.to_builtins(next(explained)) if each else [] for each in flagged]
        if features:
            seen = model_schema(self._scorer.schema)
            values = [*events.rows.numbers.T.copy(), *events.rows.categories.T.tolist()]
            columns |= zip((f"feature.{each.name}" for each in (*seen.numeric, *seen.categorical)), values, strict=True)
        if decoded.rejections:
            columns = _with_skipped(columns, decoded, first)
        return columns

    def _warn_if_spent(self, steps: list[Step]) -> None:
        if any(step.window.decided and step.window.decided.held_back for step in steps):
            warnings.warn("The budget is spent, so some suspicious payments opened no case.", stacklevel=4)

    def _read(self, messages: list[bytes | None], name: Callable[[int], str]) -> Decoded:
        """Decode the messages, and raise before anything has changed if one cannot be screened."""
        scorer = self._scorer
        decoded = scorer.read(messages)
        problems = {at: why for at, why in decoded.rejections.items() if why.cause is not Cause.SKIPPED}
        if not problems and scorer.pipeline.outside:  # a user's model may refuse a row, for its own columns alone
            rows = enrich(scorer.schema, decoded.rows, None, None).rows if scorer.schema.entities else decoded.rows
            problems = {decoded.kept[at]: why for at, why in scorer.score(rows)[1].items()}
        if problems:
            first, more = min(problems), f" {counted(len(problems) - 1, 'more row')} cannot." * (len(problems) > 1)
            raise InputError(f"{name(first)} cannot be screened. {problems[first].detail}{more}")
        return decoded


def _plain_ids(ids: list[Any], offsets: list[int]) -> list[Any]:
    """Some ids are still JSON, as they were written."""
    plain: list[Any] = msgspec.json.decode(msgspec.json.encode(named(ids, offsets)))
    return plain


def _with_skipped(columns: dict[str, Any], decoded: Decoded, first: int) -> dict[str, Any]:
    """A row that is not a payment keeps its id and its place, and has no p-value."""
    size, whole = len(decoded.kept) + len(decoded.rejections), {}
    for name, values in columns.items():
        if isinstance(values, np.ndarray):
            column: Any = np.zeros(size, np.bool_) if values.dtype == np.bool_ else np.full(size, np.nan)
            column[decoded.kept] = values
        else:
            by_row = dict(zip(decoded.kept, values, strict=True))
            column = [by_row.get(at, [] if name == "reasons" else None) for at in range(size)]
        whole[name] = column
    for at, id_ in decoded.skipped_ids.items():
        [whole["id"][at]] = _plain_ids([id_], [first + at])
    return whole


def _case_columns(flagged: Mask, alerts: list[Alert]) -> dict[str, Any]:
    """A payment that is not flagged has no case, action or priority."""
    names = _plain_ids([alert.case.id for alert in alerts], [alert.case.offset for alert in alerts])
    case, action = [None] * len(flagged), list[str | None]([None] * len(flagged))
    opens_case, priority = np.zeros(len(flagged), np.bool_), np.full(len(flagged), np.nan)
    for row, name, alert in zip(np.flatnonzero(flagged).tolist(), names, alerts, strict=True):
        case[row], opens_case[row], action[row], priority[row] = name, alert.opens_case, alert.action, alert.priority
    return {"case": case, "opens_case": opens_case, "action": action, "priority": priority}
