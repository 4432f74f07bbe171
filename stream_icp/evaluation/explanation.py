"""Say why one kept event was flagged, or passed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import polars as pl

from stream_icp.errors import InputError, StoreError
from stream_icp.evaluation.suspects import worded
from stream_icp.evaluation.weeks import date_of
from stream_icp.evaluation.wording import Words, percent, visible
from stream_icp.feedback.events.columns import NAME, loosely, scans, to_examples
from stream_icp.feedback.events.decided import KeptSettings
from stream_icp.feedback.events.files import KeptFile, readable
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.labels.spellings import loose_label_key
from stream_icp.feedback.results.expired import has_expired
from stream_icp.feedback.results.kept import flagged_deliveries, one_copy, read_decisions
from stream_icp.feedback.results.labels import read_labels, with_labels
from stream_icp.feedback.store import Store
from stream_icp.inputs.names import quoted
from stream_icp.inputs.schema import Schema
from stream_icp.models.reasons import Explainer
from stream_icp.plurals import counted
from stream_icp.store.examples import own_id
from stream_icp.streaming.outputs.redaction import MASK, Redaction

_MOMENT = "%Y-%m-%d %H:%M:%S UTC"
_NAMED = 5

Event = dict[str, Any]
"""A row of `read_decisions`, with its `label` and the index of its `file`."""


class Explanation(NamedTuple):
    answer: str
    facts: list[tuple[str, str]]
    """Each with its heading, which is empty if it continues the one before."""


def explain(store: Store, id_: str, reasons: int, redact: Sequence[str] = ()) -> Explanation:
    """It masks what is in `redact`, and what the workers are told to mask now or were when they screened the event."""
    schema = store.active().manifest().schema
    words, id_ = Words.of(schema), id_.encode(errors="replace").decode()  # an argument need not be valid text
    with unchanging(store) as view:
        files = view.kept.files()
        found = _find(schema, files, pl.col("id") == id_) if id_ else None
        if found is None:
            found = _find(schema, files, loosely(NAME) == loose_label_key(f"id:{id_}"))
        if found is None:
            raise InputError(_why_absent(store, schema, id_, bool(files)))
        event = _with_labels(store, found[-1]).row(0, named=True)
        flags = None if event["case"] is None else _find(schema, files, pl.col("case") == event["case"], "case")
        settings, now = _settings(event["settings"]), _settings(_latest_settings(schema, files[-1]))
        redaction = Redaction([*redact, *(name for each in (settings, now) if each for name in each.redact)])
        because = _reasons(store, event, files[event["file"]], reasons, redaction)

    action = "blocked" if event["blocked"] else "flagged for review" if event["flagged"] else "not flagged"
    answer = f"The {words.event} {quoted(own_id(event['name']).removeprefix('id:'))} was {action}."
    if len(found) > 1:
        answer += f" It is the latest of {len(found):,} kept {words.event}s with that id."
    moment = date_of(event["time"], _MOMENT) or f"{event['time']:.15g}"
    tells_amount = settings is not None and settings.priority == "money"
    facts = [
        ("time", MASK if redaction.covers_time(schema) else moment),
        ("p-value", f"{event['p_value']:.6g}: {_rarity(event['p_value'], words)}"),
        ("threshold", MASK if tells_amount and redaction.covers_amount(schema) else _threshold(event, settings, words)),
        ("version", _version(store, event["version"])),
        ("case", _case(event, found[-1] if flags is None else _with_labels(store, flags), redaction.covers_id(schema))),
        ("label", _label(store, event, words)),
        *((("" if at else "reasons"), reason) for at, reason in enumerate(because)),
    ]
    return Explanation(visible(answer), [(name, visible(text)) for name, text in facts])


def _find(schema: Schema, files: list[KeptFile], wanted: pl.Expr, needs: str = "id") -> pl.DataFrame | None:
    """The events that meet a condition on the column that it `needs`, oldest first, each once."""
    found = [
        events.with_columns(file=at)
        for at, file in enumerate(files)
        if _holds(file, wanted, needs) and len(events := read_decisions(schema, file, only=wanted))
    ]
    return one_copy(copies := pl.concat(found), flagged_deliveries(copies)) if found else None


def _holds(file: KeptFile, wanted: pl.Expr, needs: str) -> bool:
    """Far quicker than reading the events."""
    with readable(file):
        scan = pl.scan_parquet(file.path, glob=False)
        return file.path.exists() and needs in scan.collect_schema() and scan.select(wanted.any()).collect().item()
    return False


def _with_labels(store: Store, events: pl.DataFrame) -> pl.DataFrame:
    return with_labels(events, read_labels(store.labels, events["name"].drop_nulls().to_list()))


def _settings(text: str | None) -> KeptSettings | None:
    return None if text is None else msgspec.json.decode(text, type=KeptSettings)


def _latest_settings(schema: Schema, file: KeptFile) -> str | None:
    latest: list[str | None] = read_decisions(schema, file)["settings"].tail(1).to_list()
    return latest[0] if latest else None


def _why_absent(store: Store, schema: Schema, id_: str, keeps_events: bool) -> str:
    if schema.id_field is None:
        return "The model was fitted without --id, so its events have no ids to find them by."
    if expired := has_expired(store, f"id:{id_}"):
        return (
            f"The event {quoted(id_)} has expired: it was screened, but is no longer kept. Its score and any flag are "
            "in the outputs. A longer --keep-events keeps events for longer."
        )
    if not (keeps_events or store.kept.some_expired):
        return f"The store {store.path} keeps no events, so {quoted(id_)} is unknown. `run --keep-events` keeps them."
    if expired is None:
        return f"No kept event has the id {quoted(id_)}. It is unknown, or expired longer ago than the store remembers."
    return (
        f"The id {quoted(id_)} is unknown: no event with it has been kept. It may be mistyped, erased, a dead letter, "
        "or in a window that is still open."
    )


def _rarity(p_value: float, words: Words) -> str:
    if p_value > 0.05:
        return f"{percent(p_value)} of {words.honest}s look at least this suspicious"
    return f"about one {words.honest} in {1 / p_value:,.0f} looks at least this suspicious"


def _threshold(event: Event, settings: KeptSettings | None, words: Words) -> str:
    if settings is None:
        return "not known, since an earlier release kept this event"
    threshold, level = event["threshold"], f"at level {settings.alpha:g}"
    if settings.procedure != "online":
        whole = f"its window, which {settings.procedure} judged as a whole {level}"
        return f"{threshold:.6g}: the largest p-value flagged in {whole}" if threshold else f"0: no flag in {whole}"
    if settings.budget is None:
        return f"{threshold:.6g}: the largest p-value that would have been flagged, {level}"
    budget = f"budget of {counted(settings.budget, 'case')} a day"
    if not threshold:
        return f"0: the {budget} was spent"
    alike = f" for a {words.event} of this amount" * (settings.priority == "money")
    return f"{threshold:.6g}: the largest p-value that would have been flagged{alike}, under the {budget}"


def _version(store: Store, number: int) -> str:
    try:
        manifest = store.scored_by(number).manifest()
    except StoreError:
        return str(number)
    return f"{number}, made by {manifest.made_by} on {date_of(manifest.created, _MOMENT)}"


def _case(event: Event, flags: pl.DataFrame, masked: bool) -> str:
    if not event["flagged"]:
        return "none"
    names = [MASK if masked else own_id(name or "").removeprefix("id:") for name in flags["name"]]
    if len(flags) == 1 and event["opens_case"]:
        return f"{names[0]}, which this flag opened and no other has joined"
    first = next((name for name, opens in zip(names, flags["opens_case"], strict=True) if opens), None)
    listed = ", ".join(names[:_NAMED]) + ", ..." * (len(names) > _NAMED)
    return (
        f"{first or 'one whose first flag is no longer kept'}, which this flag "
        f"{'opened' if event['opens_case'] else 'joined'}. It has {counted(len(flags), 'kept flag')} ({listed}), of "
        f"which {flags['label'].sum():,} labelled fraud"
    )


def _label(store: Store, event: Event, words: Words) -> str:
    if event["label"] is None:
        return "none so far"
    [(received,)] = store.labels.query("SELECT received FROM labels WHERE key = ?", event["name"]) or [(0.0,)]
    when = date_of(received, _MOMENT)
    return f"{words.fraud if event['label'] else words.honest}{f', received {when}' * bool(when)}"


def _reasons(store: Store, event: Event, file: KeptFile, count: int, redaction: Redaction) -> list[str]:
    """As the version that scored the event gives them, for the features that it had then."""
    folder = store.scored_by(event["version"])
    if not folder.path.exists():
        return ["none can be given, since the version has been deleted"]
    try:
        version = folder.load(for_stream=False)
    except StoreError as error:
        return [f"none can be given. {error}"]
    schema = version.pipeline.schema
    [(_, scan)] = scans(schema, [file])
    rows = to_examples(schema, scan.slice(event["row"], 1).collect()).rows
    [reasons] = Explainer(version.pipeline, version.calibration_rows).explain(rows, count)
    said = [(worded(redaction.masked_reason(each, schema), schema), each.effect) for each in reasons]
    return [f"{' '.join(parts).strip()} (effect {effect:g})" for parts, effect in said] or ["no field stands out"]
