"""Read kept events as outcomes, a bounded number at once."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.events.columns import DECISIONS, FEATURE, NAME, scans, to_examples
from stream_icp.feedback.events.files import KeptFile, readable
from stream_icp.feedback.labels.known_events import hashing
from stream_icp.feedback.results.labels import with_labels
from stream_icp.inputs.schema import Schema

AT_ONCE = 125_000
_REMEMBERED_CHUNKS = 16
"""Copies of an event that are this close together count once."""
_OF_FLAGS = "name", "event_time", "identity", "offset", "flagged", "case", "opens_case"
_ALWAYS_KEPT = pl.Schema(
    {
        "id": pl.String,
        "mark": pl.String,
        "kept_at": pl.Float64,
        "model": pl.Int64,
        "p_value": pl.Float64,
        "flagged": pl.Boolean,
    }
)


class KeptOutcomes:
    """The outcomes of the events in some files, which are given oldest first and read newest first.

    `schema` is the active version's. The files may be of other versions, and of earlier releases. `uncounted`
    drops the copies of events that have expired.
    """

    def __init__(
        self,
        schema: Schema,
        files: Sequence[KeptFile],
        labels: pl.DataFrame,
        uncounted: Callable[[pl.DataFrame], pl.DataFrame],
    ) -> None:
        self._schema, self._files, self._labels, self._uncounted = schema, files, labels, uncounted
        self._labelled_without_time = [pl.Series(dtype=pl.String)]
        if files:  # without any, there is no chunk to need these
            flags = pl.concat(self._read(file, only=pl.col("flagged")).select(_OF_FLAGS) for file in files)
            self._verdicts = with_labels(flags, labels).group_by("case").agg(case_verdict=pl.col("label").max())
            self._flagged = flagged_deliveries(flags)

    @property
    def shares_labels(self) -> bool:
        """Whether one label has counted for several of the events read so far, which only a time could tell apart."""
        return bool(pl.concat(self._labelled_without_time).is_duplicated().any())

    def chunks(self, features: Sequence[str] = (), newest: int | None = None) -> Iterator[pl.DataFrame]:
        """Each is in the order of keeping. It also has the columns of `read_decisions`, and the index of its `file`.

        They begin with the file that has the index `newest`, or else with the last.
        """
        later: deque[pl.Series] = deque(maxlen=_REMEMBERED_CHUNKS)
        frames: list[pl.DataFrame] = []
        for at in range(len(self._files) - 1 if newest is None else newest, -1, -1):
            frames.append(self._read(self._files[at], features).with_columns(file=pl.lit(at, pl.UInt32)))
            if not at or sum(map(len, frames)) >= AT_ONCE:
                events, frames = one_copy(pl.concat(frames[::-1]), self._flagged), []
                if later:
                    events = events.remove(pl.col("identity").is_in(pl.concat(later).implode()))
                later.append(events["identity"].drop_nulls())
                yield self._with_truth(self._uncounted(events))

    def _read(self, file: KeptFile, features: Sequence[str] = (), only: pl.Expr | None = None) -> pl.DataFrame:
        """An event with neither an id nor entity features is kept without a key. Its label has a hash of its values."""
        events = read_decisions(self._schema, file, features, only)
        unnamed = np.flatnonzero(events["name"].is_null())
        if len(unnamed) and len(self._labels) and not has_entity_features(self._schema):
            for _, scan in scans(self._schema, [file]):
                names = to_examples(self._schema, scan.collect()[events["row"].gather(unnamed)]).names()
                events = events.with_columns(events["name"].scatter(unnamed, names))
        return events

    def _with_truth(self, events: pl.DataFrame) -> pl.DataFrame:
        events = with_labels(events, self._labels).join(self._verdicts, on="case", how="left", maintain_order="left")
        by_id_alone = pl.col("label").is_not_null() & pl.col("event_time").is_null() & pl.col("identity").is_not_null()
        self._labelled_without_time.append(events.filter(by_id_alone)["name"])
        return events.with_columns(fraud=pl.col("label").fill_null(False))


def flagged_deliveries(events: pl.DataFrame) -> pl.DataFrame:
    """For each flagged event, the offset of the delivery that opened a case, or else of the last that was flagged."""
    flags = events.filter("flagged").sort("opens_case", maintain_order=True)
    return flags.unique("identity", keep="last").select("identity", flagged_offset="offset")


def one_copy(events: pl.DataFrame, flagged: pl.DataFrame) -> pl.DataFrame:
    """Each event once, given the `flagged_deliveries`.

    A producer's retry delivers an event twice, and the flagged delivery counts. A failed commit, or a second run on
    a file, screens one delivery twice, and the last screening counts.
    """
    events = events.join(flagged, on="identity", how="left", maintain_order="left")
    counts = pl.col("flagged_offset").is_null() | pl.col("offset").eq_missing(pl.col("flagged_offset"))
    is_last = pl.col("identity").is_last_distinct() | pl.col("identity").is_null()
    return events.filter(counts).drop("flagged_offset").filter(is_last)


def read_decisions(
    schema: Schema, file: KeptFile, features: Sequence[str] = (), only: pl.Expr | None = None
) -> pl.DataFrame:
    """A file's events, or `only` some, with their decisions and some `features` as text.

    `row` is an event's place in the file, `name` the key of a label on it, and `identity` what its copies share.
    `time` is its `event_time`, or without one when it was kept.
    """
    with readable(file):
        if file.path.exists():  # a damaged one is deleted when it is first read
            return _select(schema, file, pl.scan_parquet(file.path, glob=False), features, only)
    return _select(schema, file, pl.LazyFrame(schema=_ALWAYS_KEPT), features, only)


def _select(
    schema: Schema, file: KeptFile, scan: pl.LazyFrame, features: Sequence[str], only: pl.Expr | None
) -> pl.DataFrame:
    has, entities = scan.collect_schema(), schema.entities

    def column(name: str, kind: type[pl.DataType]) -> pl.Expr:
        return pl.col(name) if name in has else pl.lit(None, kind)

    event_time = column("time", pl.Float64).fill_nan(None)
    said = ["time"] if "time" in has else [name for name in has if name.startswith(FEATURE)]
    identity = pl.when(NAME.is_not_null()).then(pl.struct(NAME.alias("name"), *said).hash())
    own_hash = identity.fill_null(pl.struct("kept_at", "row").hash())
    decisions = {name: column(name, kind) for name, kind in DECISIONS.items()}
    if "case" not in has:  # an earlier release kept them, to which each flag was a case
        decisions |= {
            "case": pl.when("flagged").then(own_hash),
            "opens_case": pl.col("flagged"),
            "blocked": pl.lit(False),
            "amount": column(f"{FEATURE}{entities and entities.amount}", pl.Float64).fill_nan(None).abs(),
        }
    may_have_entity = (entities and entities.entity) or not file.layout.startswith(hashing(schema))
    entity = column("key.0", pl.UInt64) if may_have_entity else pl.lit(None, pl.UInt64)
    scan = scan.with_row_index("row")
    events = (scan if only is None else scan.filter(only)).select(
        *("row", "kept_at", "p_value", "flagged"),
        *(
            _as_text(column(FEATURE + name, pl.String), has.get(FEATURE + name)).alias(FEATURE + name)
            for name in features
        ),
        **decisions,
        name=NAME,
        identity=identity,
        event_time=event_time,
        time=event_time.fill_null(pl.col("kept_at")),
        version=pl.col("model").cast(pl.Int64),
        entity=pl.when(entity != 0).then(entity).otherwise(own_hash),
    )
    return events.collect()


def _as_text(values: pl.Expr, kind: pl.DataType | None) -> pl.Expr:
    return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0") if kind == pl.Float64 else values
