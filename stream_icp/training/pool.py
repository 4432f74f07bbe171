"""What the pool's labels mean for training and calibration."""

import logging
from collections import Counter
from itertools import compress
from math import isnan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.feedback.labels.entries import EXACT, HISTORY, LABEL
from stream_icp.feedback.labels.known_events import KnownEvent, decode_event, to_examples, trains
from stream_icp.feedback.labels.tables import IS_DUE, LabelState
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import PoolUpdate
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples

logger = logging.getLogger(__name__)


class PoolLabels(NamedTuple):
    """The labels that can train, as of the pool's change number `through`, and what else the pool knows."""

    examples: Examples
    sources: NDArray[np.str_]
    """Where each one's row was found."""
    moments: NDArray[np.float64]
    """Each one's time, or without one the time at which it was first seen, or NaN."""
    keys: set[str]
    """The keys of all labels whose time has come, with or without their event."""
    outlier_keys: set[str]
    retired_keys: set[str]
    """Those of frauds that no longer train."""
    through: int

    @property
    def from_history(self) -> NDArray[np.bool_]:
        return np.isin(self.sources, (HISTORY, EXACT))


class LabelledRows(NamedTuple):
    """What trains, what calibrates, and what has left calibration as an outlier."""

    labelled: Examples
    calibration: Examples
    trimmed: Examples


class _Ready(NamedTuple):
    event: KnownEvent
    outlier: bool
    source: str
    seen_at: float
    """When its event was kept or, failing that, when a whole event came as a label. NaN for a row of history."""


def read_pool(store: Store, schema: Schema) -> PoolLabels:
    """Join what can be joined, and read the result. It is in order of key, so a refit does not depend on arrival."""
    with store.labels.locked():
        PoolUpdate(store).run()
        columns = "key, outlier, state, source, known, received"
        rows = store.labels.query(f"SELECT {columns} FROM labels WHERE {IS_DUE} ORDER BY key")
        through = store.labels.sequence()
    fits = trains(schema)
    ready = [
        _Ready(event, bool(outlier), source, received if source == LABEL and isnan(event.kept_at) else event.kept_at)
        for _, outlier, state, source, known, received in rows
        if state == LabelState.READY and fits(event := decode_event(known))
    ]
    moments = np.array([each.event.time if schema.entities else each.seen_at for each in ready], np.float64)
    sound = store.is_sound(moments, np.array([each.seen_at for each in ready]))
    ready = list(compress(ready, sound))
    return PoolLabels(
        to_examples(schema, [each.event for each in ready], [each.outlier for each in ready]),
        np.array([each.source for each in ready], np.str_),
        moments[sound],
        {key for key, *_ in rows},
        {key for key, outlier, *_ in rows if outlier},
        {key for key, _, state, *_ in rows if state == LabelState.RETIRED},
        through,
    )


def apply_labels(pool: PoolLabels, history: Examples, calibration: Examples, trimmed: Examples | None) -> LabelledRows:
    """A calibration row leaves with an outlier label and returns with an inlier label, which never trains."""
    labels, trimmed = pool.examples, calibration.take(np.arange(0)) if trimmed is None else trimmed
    if not len(labels) and not pool.retired_keys:
        return LabelledRows(labels, calibration, trimmed)
    rows = calibration + trimmed
    out = np.arange(len(rows)) >= len(calibration)
    if pool.retired_keys:
        out |= [name in pool.retired_keys for name in rows.names()]
    marks, ids = _marks_to_match(rows, labels), rows.ids.tolist()
    places: dict[str, list[int]] = {}
    for at, mark in enumerate(marks):
        places.setdefault(mark, []).append(at)
    named, in_history = set(ids) - {""}, None
    barred, claimed = np.zeros(len(labels), np.bool_), set()
    identities = labels.identities()
    for index in np.argsort(~labels.outlier, kind="stable"):
        (id_, mark), outlier = identities[index], labels.outlier[index]
        same = [at for at in places.get(mark, ()) if ids[at] == id_ or not (id_ and ids[at])]
        barred[index] = not outlier and (bool(same) or id_ in named)
        if not same:
            continue
        if id_ and (by_id := [at for at in same if ids[at]]):
            out[by_id] = outlier
        elif pool.sources[index] == EXACT:  # rows that are alike and have no id: one for each label
            free = [at for at in same if at not in claimed]
            chosen = [at for at in free if out[at]] if not outlier else sorted(free, key=lambda at: not out[at])
            out[chosen[:1]] = outlier
            claimed.update(chosen[:1])
        elif len(places[mark]) == 1:  # values that recur could be another event's, and that would trim by score
            in_history = set(history.marks()) if in_history is None else in_history
            out[same] = outlier and mark not in in_history
    if removed := np.count_nonzero(out[: len(calibration)]):
        logger.info("Rows that leave calibration, since they are labelled as outliers: %d", removed)
    if barred.any():
        logger.info("Inlier labels of calibration rows, which never join training: %d", np.count_nonzero(barred))
    return LabelledRows(labels.take(~barred), rows.take(~out), rows.take(out))


def known_outliers(sample: Examples, pool: PoolLabels, history: Examples) -> NDArray[np.bool_]:
    """Which events of a sample the pool or history knows as outliers: by id, or else by values that do not recur."""
    labels = pool.examples
    outliers = history.take(history.outlier & ~history.among(set(labels.take(~labels.outlier).identities())))
    labelled = labels.take(labels.outlier)
    identities = {*outliers.identities(), *labelled.identities()}
    values = {mark for _, mark in identities}
    marks = _marks_to_match(sample, outliers, labelled)
    counts = Counter(marks)
    if "" in sample.ids or any(not id_ for id_, _ in identities):  # only then do values decide
        counts.update(history.take(~history.outlier).marks())
    return np.array(
        [
            (bool(id_) and (f"id:{id_}" in pool.outlier_keys or (id_, mark) in identities))
            or (counts[mark] == 1 and (("", mark) in identities or (not id_ and mark in values)))
            for id_, mark in zip(sample.ids.tolist(), marks, strict=True)
        ],
        np.bool_,
    )


def _marks_to_match(rows: Examples, *labels: Examples) -> list[str]:
    """The rows' marks, which are slow to work out. Where all have ids, a row that no label names gets a blank one."""
    if any("" in each.ids for each in (rows, *labels)):
        return rows.marks()
    named = rows.with_ids_of(*labels)
    marks = iter(rows.take(named).marks())
    return [next(marks) if each else "" for each in named.tolist()]
