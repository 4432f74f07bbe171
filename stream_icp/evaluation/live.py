"""Turn a live store into a report."""

from collections.abc import Sequence
from contextlib import suppress

import msgspec
import polars as pl

from stream_icp.durations import in_words
from stream_icp.errors import InputError, StoreError
from stream_icp.evaluation.challenger import challenge
from stream_icp.evaluation.headline import scope
from stream_icp.evaluation.hindsight import SUSPICION
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.segments import redacted_segment
from stream_icp.evaluation.uniformity import InlierCheck
from stream_icp.evaluation.wording import Note, Words
from stream_icp.features.currencies import stored_currency_column
from stream_icp.features.entities import model_schema
from stream_icp.feedback.events.columns import FEATURE
from stream_icp.feedback.events.decided import KeptSettings
from stream_icp.feedback.results.labels import frauds_without_event
from stream_icp.feedback.results.live import LiveResults, live_results
from stream_icp.feedback.results.totals import OUTCOMES, add_up, added, first_waiting_week
from stream_icp.feedback.store import Store
from stream_icp.inputs.names import find_name, nearest_names, quoted
from stream_icp.inputs.schema import Schema
from stream_icp.plurals import counted
from stream_icp.streaming.outputs.redaction import Redaction

MOST_OUTCOMES = 2_000_000
"""Only about so many of the newest kept events are held in memory. The weekly totals cover all."""
_PLACE = pl.Schema({"file": pl.UInt32, "row": pl.UInt32, "event_time": pl.Float64})


def report_on(
    store: Store,
    segments: Sequence[str] = (),
    compare: int | None = None,
    redact: Sequence[str] = (),
    label_delay: float | None = None,
) -> Report:
    """It masks what is in `redact`, and what the workers that kept the events were told to."""
    active = store.active()
    manifest = active.manifest()
    schema, features = manifest.schema, [field.name for field in model_schema(manifest.schema).fields]
    asked = [_kept_column(features, name) for name in segments]
    currencies = stored_currency_column(schema, active.calibration().rows)
    columns = list(dict.fromkeys([*asked, *(name for name in features if name == currencies)]))
    if label_delay is None:
        label_delay = schema.label_delay

    with live_results(store) as live:
        totals, outcomes, settings = _read(live, columns)
        if totals.is_empty():
            raise InputError(f"The store {store.path} has no kept events to report on. `run --keep-events` keeps them.")
        redaction = Redaction([*redact, *(name for each in settings for name in each.redact)])
        for column in asked:
            if redaction.covers_feature(column, schema):
                raise redacted_segment(column)
        if redaction.covers_amount(schema):  # a week's total may be one payment's amount
            totals = totals.with_columns(fraud_money=0.0, caught_money=0.0, with_amount=0.0)
            outcomes = outcomes.with_columns(amount=pl.lit(None, pl.Float64))
        latest = settings[0] if settings else None
        results = Results(
            schema=schema,
            totals=totals,
            outcomes=outcomes,
            segment_values={name: _values(outcomes, name, schema) for name in columns if not redaction.covers(name)},
            case_seconds=latest.cases if latest else 0.0,
            level=latest.alpha if latest and latest.budget is None else None,
            budget=latest.budget if latest else None,
            currency_column=currencies,
            waiting_from=first_waiting_week(totals, label_delay),
        )
        priority = latest.priority if latest and results.in_money else SUSPICION
        challenged = None if compare is None else challenge(store, compare, results, live.files, priority)

    honest = results.settled_outcomes("p_value", "version", "fraud").filter(~pl.col("fraud"))
    size = (
        _smallest_calibration_set(store, honest["version"].unique().to_list()) or manifest.summary.calibration_inliers
    )
    return Report(
        title=f"Results of the store {quoted(store.path.resolve().name)}",
        setup=_setup(results, label_delay),
        results=results,
        check=InlierCheck.of(honest["p_value"].to_numpy(), size, honest["version"].to_numpy()),
        summary=manifest.summary,
        notes=_gaps(store, live, label_delay, results.words),
        challenge=challenged,
    )


def _kept_column(features: list[str], name: str) -> str:
    if (at := find_name(features, name, "The kept events")) is None:
        raise InputError(
            f"Events are kept with the model's features alone, and those have no column {quoted(name)} for --segment. "
            f"{nearest_names(features, name)}"
        )
    return features[at]


def _values(outcomes: pl.DataFrame, name: str, schema: Schema) -> pl.Series:
    is_boolean = any(field.name == name and field.kind == "boolean" for field in schema.fields)
    return outcomes[FEATURE + name].replace({"0": "false", "1": "true"} if is_boolean else {})


def _read(live: LiveResults, columns: Sequence[str]) -> tuple[pl.DataFrame, pl.DataFrame, list[KeptSettings]]:
    """All totals, the newest outcomes, and the settings that events were screened with, the latest first."""
    kinds = pl.Schema([*OUTCOMES.items(), *_PLACE.items(), *((FEATURE + name, pl.String()) for name in columns)])
    totals, newest, settings = live.expired, [kinds.to_frame()], []
    for chunk in live.kept.chunks(columns):
        totals = added([totals, add_up(chunk)])
        settings += chunk["settings"].reverse().unique(maintain_order=True).drop_nulls().to_list()
        if sum(map(len, newest)) < MOST_OUTCOMES:
            newest.append(chunk.select(kinds.names()).rechunk())
    decoded = [msgspec.json.decode(text, type=KeptSettings) for text in dict.fromkeys(settings)]
    return totals, pl.concat(newest[::-1], rechunk=False), decoded


def _smallest_calibration_set(store: Store, versions: list[int]) -> int:
    """It makes the check allow for the most luck."""
    sizes = []
    for number in versions:
        with suppress(StoreError):  # an earlier release has pruned it
            sizes.append(store.scored_by(number).manifest().summary.calibration_inliers)
    return min(sizes, default=0)


def _setup(results: Results, label_delay: float) -> str:
    words = results.words
    text = f"The workers screened {counted(results.figures.events, words.event)}"
    if results.level or results.budget:
        aim = f"a budget of {counted(results.budget, 'case')} a day" if results.budget else f"level {results.level:g}"
        text += f", lately with {aim}"
    text += f". One without a label counts as {'honest' if results.schema.entities else 'an inlier'}."
    if label_delay:
        text += f" {words.labels.capitalize()} take up to {in_words(label_delay)}."
    if len(results.outcomes) and not results.has_all_outcomes:
        text += f" The headline and the weeks cover them all. Other figures are for {scope(results)}."
    return text


def _gaps(store: Store, live: LiveResults, label_delay: float, words: Words) -> list[Note]:
    """What the figures lack."""
    notes = []
    if not label_delay:
        text = (
            "The model was fitted without --label-time or --label-delay, so only the last week counts as waiting. "
            "Give --label-delay here to mark the others."
        )
        notes.append(Note("It is not known how long labels take", text))
    if store.kept.some_expired and live.expired.is_empty():
        notes.append(Note("Earlier weeks are missing", "Their events expired before the store kept weekly totals."))
    if live.kept.shares_labels:
        text = "Several kept events have one id, and without --time its label counts for each of them."
        notes.append(Note("Ids repeat, so some labels count more than once", text))
    if unmatched := frauds_without_event(store.labels):
        text = (
            f"The figures leave out {counted(unmatched, f'{words.fraud} label')}. Such a label may have come after its "
            f"{words.event} had expired, or before it was kept, or may lack its id."
        )
        notes.append(Note(f"Some {words.labels} match no kept {words.event}", text))
    if unfiled := store.inbox.labels_waiting():
        notes.append(Note("Some labels are not counted yet", f"A worker has yet to file {unfiled:,}."))
    return notes
