"""The pool's labels, as a frame to join to kept events."""

import io
import json

import polars as pl

from stream_icp.feedback.labels.entries import EXACT, HISTORY, KEPT
from stream_icp.feedback.labels.pool import LabelPool

_COLUMNS = pl.Schema({"name": pl.String, "label": pl.Int8, "label_of": pl.Float64})
_JOINED_TIME = f"CASE WHEN source IN ('{KEPT}', '{HISTORY}', '{EXACT}') THEN time END"
_VERDICTS_WITHOUT_LABEL = """
SELECT key, outlier, time FROM flags WHERE outlier IS NOT NULL AND key NOT IN (SELECT key FROM labels)
"""


def read_labels(pool: LabelPool, names: list[str] | None = None) -> pl.DataFrame:
    """The key, the verdict and the joined event's time of all labels, or of those with some `names`, unless refused.

    They come as one text, since for each row a worker's thread would wait its turn to run Python.
    """
    if not (columns := pool.columns()):
        return _COLUMNS.to_frame()
    named, parameters = (
        ("1", []) if names is None else ("key IN (SELECT value FROM json_each(?1))", [json.dumps(names)])
    )
    time, admitted = (
        _JOINED_TIME if "source" in columns else "NULL",
        "NOT contradicted" if "contradicted" in columns else 1,
    )
    labels = f"SELECT key, outlier, {time} AS time FROM labels WHERE {admitted} AND {named}"
    if "source" in columns:  # a flag keeps its verdict when the label goes for `max_labels`
        labels += f" UNION ALL {_VERDICTS_WITHOUT_LABEL} AND {named}"
    objects = "json_group_array(json_object('name', key, 'label', outlier, 'label_of', time))"
    [(text,)] = pool.query(f"SELECT {objects} FROM ({labels})", *parameters)
    return pl.read_json(io.StringIO(text), schema=_COLUMNS)


def frauds_without_event(pool: LabelPool) -> int:
    """How many fraud labels have found their event neither in history nor among the kept ones."""
    if "source" not in pool.columns():
        return 0
    [(count,)] = pool.query("SELECT count(*) FROM labels WHERE outlier AND source = ''")
    return int(count)


def with_labels(events: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """Add `label`, which is null for an event without one. An id may be used again, so the times must agree too."""
    is_of_another = ((pl.col("label_of") - pl.col("event_time")).abs() > 1).fill_null(False)
    joined = events.join(labels, on="name", how="left", maintain_order="left")
    return joined.with_columns(label=pl.when(~is_of_another).then(pl.col("label") == 1)).drop("label_of")
