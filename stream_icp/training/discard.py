"""Take back the labels or the events of a span of time, and what versions have learned from them.

Each step can be repeated, so a command that was cut short is simply run again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_icp.durations import utc
from stream_icp.errors import InputError
from stream_icp.feedback import verdicts
from stream_icp.feedback.events.columns import scans
from stream_icp.feedback.events.files import readable
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.labels import statements
from stream_icp.feedback.labels.cases import restore_case_verdicts
from stream_icp.feedback.labels.filing import restore_labels
from stream_icp.feedback.labels.tables import add_to_fact, fact
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import PoolUpdate
from stream_icp.store.disk import replace_file
from stream_icp.store.version import TRAINED_ON
from stream_icp.training.profiles import current_profiles


class Discarded(NamedTuple):
    """What `discard` did."""

    taken: int
    went_back_to: int | None
    """The version from before the span, or `None` if it has been pruned."""
    restored: int = 0
    unchanged: int = 0
    """Of the events whose labels were taken back, those that have another verdict again, and those that keep theirs."""


def discard_labels(store: Store, start: float, end: float) -> Discarded:
    """Undo all labels that the store received in a span. Workers go on, and see it within seconds."""
    with store.making(), store.labels.locked():
        PoolUpdate(store).run()
        if not store.labels.path.exists():
            raise InputError(f"The store {store.path} holds no labels.")
        with store.labels.writing() as database:
            if (arrived := statements.first_between(database, start, end)) is None:
                first, last = database.execute("SELECT min(received), max(received) FROM statements").fetchone()
                others = "" if first is None else f" Its labels came from {utc(first)} to {utc(math.ceil(last))}."
                raise InputError(f"The store received no label from {utc(start)} to {utc(end)}.{others}")
        number = _go_back(store, arrived)
        with store.labels.writing() as database:
            keys = statements.withdraw(database, start, end)
            cases = {key for key in keys if key.startswith(statements.OF_CASE)}
            restore_case_verdicts(database, cases)
            removed, restored = restore_labels(database, keys - cases, fact(database, "due_labels", math.inf))
            verdicts.withdraw_verdicts(database, removed)
            add_to_fact(database, "snapshot", 1)
        PoolUpdate(store).run()
    count = len(keys - cases)
    return Discarded(count, number, restored, count - len(removed) - restored)


def discard_events(store: Store, start: float, end: float) -> Discarded:
    """Keep the events of a span out of learning, and publish a version whose profiles never counted them."""
    with store.making():
        count, first_kept = _kept_between(store, start, end)
        store.discarded.add(start, end, max(file.kept_at for file in store.kept.files() or store.sample.files()))
        number = _go_back(store, first_kept)
        basis, folder = store.pointer(), store.active()
        if (version := folder.load()).profiles is not None:
            manifest = version.manifest
            fitted = replace(
                folder.fitted(version.pipeline),
                profiles=current_profiles(store, folder, manifest.schema),
                learning=manifest.learning.passed_on("", by_discard=True),
                unchanged=TRAINED_ON,
            )
            store.publish(fitted, manifest.made_by, basis, basis.labels_through)
    return Discarded(count, number)


def _go_back(store: Store, moment: float) -> int | None:
    """What was learned since is due to be learned again, without the mistake."""
    before = store.pointer().version
    if (number := store.go_back(moment)) != before:
        for last_time in filter(lambda path: path.exists(), (store.refitted, store.drift_refitted, store.recalibrated)):
            replace_file(last_time, b"0.0\n")
    return number


def _kept_between(store: Store, start: float, end: float) -> tuple[int, float]:
    """How many stored events lie in a span, and when the first of them was kept."""
    schema, count, first_kept, earliest, latest = store.active().manifest().schema, 0, math.inf, math.inf, -math.inf
    with unchanging(store) as view:
        for file, scan in scans(schema, view.kept.files() or view.sample.files()):
            with readable(file):
                columns = scan.select("kept_at", moment="time" if schema.entities else "kept_at").collect()
                kept_at, moments = columns.to_numpy().T
                within = (moments >= start) & (moments <= end)
                count, first_kept = count + int(within.sum()), kept_at[within].min(initial=first_kept)
                earliest, latest = np.nanmin(moments, initial=earliest), np.nanmax(moments, initial=latest)
    if earliest > latest:
        raise InputError(
            f"The store {store.path} keeps no events, so none can be taken back. To rid the profiles of them, start a "
            "new --group with --start after them."
        )
    if not count:
        raise InputError(
            f"No kept event is from {utc(start)} to {utc(end)}. They span {utc(earliest)} to {utc(latest)}."
        )
    return count, float(first_kept)
