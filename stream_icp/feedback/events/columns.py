"""The columns of kept events."""

from collections.abc import Iterator, Sequence

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.features.derived import has_entity_features, key_columns
from stream_icp.features.entities import model_schema
from stream_icp.feedback.events.decided import DecidedEvents
from stream_icp.feedback.events.files import KeptFile, readable
from stream_icp.feedback.labels.known_events import hashing, may_be_lacking, short_digest
from stream_icp.feedback.labels.spellings import WHOLE_FLOAT
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import OF_ENTITY, Examples

FEATURE = "feature."
NAME = pl.when(pl.col("id") != "").then("id:" + pl.col("id")).otherwise("values:" + pl.col("mark"))
"""The key that a label on an event would have, or null if none can name it."""
DECISIONS: dict[str, type[pl.DataType]] = {
    "settings": pl.String,  # `KeptSettings`, as JSON
    "offset": pl.Int64,  # it tells a second delivery of an event from a second screening of one delivery
    "threshold": pl.Float64,
    "case": pl.UInt64,  # null unless it is flagged
    "opens_case": pl.Boolean,
    "blocked": pl.Boolean,
    "expected_false": pl.Float64,  # its share of its window's forecast of false cases
    "amount": pl.Float64,
}
"""What the sample, and the events that earlier releases kept, lack."""


def loosely(names: pl.Expr) -> pl.Expr:
    """`loose_name` of each key."""
    return own_ids(names).str.to_lowercase().str.replace(WHOLE_FLOAT, "$1")


def own_ids(stored: pl.Expr) -> pl.Expr:
    """`own_id` of each."""
    return stored.str.splitn(OF_ENTITY, 2).struct.field("field_0")


def layout(schema: Schema, with_decisions: bool = False) -> str:
    """What files with the same columns share. Only those are merged, also by the leader of an earlier release."""
    features = short_digest([(name, str(kind)) for name, kind in _columns(schema).items()])
    return hashing(schema) + features + "d" * with_decisions


def to_frame(
    schema: Schema,
    events: Examples,
    p_values: NDArray[np.float64],
    flagged: NDArray[np.bool_],
    model: int,
    kept_at: NDArray[np.float64],
) -> pl.DataFrame:
    """Events as they are kept. `mark` finds one that has entity features and no id."""
    count = len(events)
    marks = pl.repeat(None, count, dtype=pl.String, eager=True)
    if has_entity_features(schema) and len(unnamed := np.flatnonzero(events.ids == "")):
        marks = marks.scatter(unnamed, events.take(unnamed).marks())
    values = [*np.ascontiguousarray(events.rows.numbers.T), *events.rows.categories.T.tolist()]
    if schema.entities:
        assert events.times is not None
        assert events.keys is not None
        values += [events.times, *np.ascontiguousarray(events.keys.T)]
    return pl.DataFrame(
        [
            pl.Series("id", events.ids.tolist(), pl.String),
            marks.alias("mark"),
            pl.Series("kept_at", kept_at, pl.Float64),
            pl.Series("model", np.full(count, model)),
            pl.Series("p_value", p_values, pl.Float64),
            pl.Series("flagged", flagged, pl.Boolean),
            *(pl.Series(name, each, kind) for (name, kind), each in zip(_columns(schema).items(), values, strict=True)),
        ]
    )


def decision_frame(windows: Sequence[DecidedEvents]) -> pl.DataFrame:
    """The columns of `DECISIONS`. Under a window procedure, each flag is a case of its own."""
    decisions = [window.decisions for window in windows if window.decisions]
    sizes = np.array([len(window.rows) for window in windows])
    flags = np.flatnonzero(np.concatenate([window.flagged for window in windows]))
    cases, opens, blocked = [], [], []
    for window in (window for window in windows if window.flagged.any()):
        cases += (numbers := window.case_numbers())
        opens += [alert.opens_case for alert in window.alerts] or [True] * len(numbers)
        blocked += [alert.action == "block" for alert in window.alerts] or [False] * len(numbers)

    def of_flags(name: str, values: list[int] | list[bool], others: bool | None) -> pl.Series:
        column = pl.repeat(others, int(sizes.sum()), dtype=DECISIONS[name], eager=True)
        return column.scatter(flags, pl.Series(values, dtype=DECISIONS[name])) if len(flags) else column

    settings = pl.Series([msgspec.json.encode(each.settings).decode() for each in decisions])
    amounts = [
        np.full(size, np.nan) if each.amounts is None else np.abs(each.amounts)
        for each, size in zip(decisions, sizes, strict=True)
    ]
    columns = {
        "settings": settings.gather(np.repeat(np.arange(len(sizes)), sizes)),
        "offset": np.concatenate([each.offsets for each in decisions]),
        "threshold": np.concatenate([each.thresholds for each in decisions]),
        "case": of_flags("case", cases, None),
        "opens_case": of_flags("opens_case", opens, False),
        "blocked": of_flags("blocked", blocked, False),
        "expected_false": np.repeat([each.expected_false_cases for each in decisions] / sizes, sizes),
        "amount": pl.Series(np.concatenate(amounts), nan_to_null=True),
    }
    return pl.DataFrame(columns, DECISIONS)


def versions_in(files: list[KeptFile]) -> set[int]:
    """The versions that scored the events of some files."""
    versions: set[int] = set()
    for file in files:
        with readable(file):
            versions.update(pl.scan_parquet(file.path, glob=False).select(pl.col("model").unique()).collect()["model"])
    return versions


def to_examples(schema: Schema, frame: pl.DataFrame) -> Examples:
    """The inverse of `to_frame`."""
    seen, count = model_schema(schema), len(frame)
    numbers, words = np.empty((count, len(seen.numeric))), np.empty((count, len(seen.categorical)), object)
    for at, field in enumerate(seen.numeric):
        numbers[:, at] = frame[FEATURE + field.name].to_numpy()
    for at, field in enumerate(seen.categorical):
        words[:, at] = frame[FEATURE + field.name].to_list()
    times = keys = None
    if schema.entities:
        times, keys = frame["time"].to_numpy(), np.empty((count, len(key_columns(schema.entities))), np.uint64)
        for at in range(keys.shape[1]):
            keys[:, at] = frame[f"key.{at}"].to_numpy()
    return Examples.of(Rows(numbers, words), np.zeros(count, np.bool_), frame["id"].to_list(), times, keys)


def no_events(schema: Schema) -> pl.DataFrame:
    """A frame with the columns that `scans` gives, and no rows."""
    own = {"id": pl.String, "mark": pl.String, "kept_at": pl.Float64, "flagged": pl.Boolean}
    return pl.DataFrame(schema=own | _columns(schema))


def scans(schema: Schema, files: list[KeptFile], whole: bool = False) -> Iterator[tuple[KeptFile, pl.LazyFrame]]:
    """The files that can train a model, each with just its features. Read them within `readable`.

    Derived features that a file lacks are missing values. With `whole`, such a file is left out.
    """
    wanted, own = _columns(schema), layout(schema)
    optional = set() if whole else {FEATURE + name for name in may_be_lacking(schema)}
    for file in filter(lambda file: file.path.exists(), files):  # a damaged one is deleted when it is first read
        scan, fits = pl.scan_parquet(file.path, glob=False), file.layout.startswith(own)
        if not fits and file.layout.startswith(hashing(schema)):
            with readable(file):
                found = scan.collect_schema()
                lacking = [name for name, kind in wanted.items() if found.get(name) != kind]
                fits = optional.issuperset(lacking)
                scan = scan.with_columns(pl.lit(np.nan).alias(name) for name in lacking)
        if fits:
            yield file, scan.select("id", "mark", "kept_at", "flagged", *wanted)


def names_in(schema: Schema, file: KeptFile, names: pl.Expr = NAME) -> str:
    """The key that a label on each event would have, as a JSON list."""
    for _, scan in scans(schema, [file]):
        with readable(file):
            return msgspec.json.encode(scan.select(names.drop_nulls()).collect().to_series().to_list()).decode()
    return "[]"


def _columns(schema: Schema) -> dict[str, type[pl.DataType]]:
    seen = model_schema(schema)
    columns: dict[str, type[pl.DataType]] = {FEATURE + field.name: pl.Float64 for field in seen.numeric}
    columns |= {FEATURE + field.name: pl.String for field in seen.categorical}
    if schema.entities:
        columns["time"] = pl.Float64
        columns |= {f"key.{at}": pl.UInt64 for at in range(len(key_columns(schema.entities)))}
    return columns
