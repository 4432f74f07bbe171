"""Write what a screener holds to a store, so that `run` goes on from there."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

from stream_icp.errors import InputError, StoreError
from stream_icp.features.carried import with_carried
from stream_icp.features.history import Arrays, HistoryProfiles, format_of
from stream_icp.features.profiles import Profiles
from stream_icp.features.takeover import Takeover
from stream_icp.feedback.clocks import Due
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.pool import Label
from stream_icp.feedback.labels.statements import TimedLabel
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import PoolUpdate
from stream_icp.store.fitted import Fitted
from stream_icp.store.manifest import AFRESH
from stream_icp.store.version import Version
from stream_icp.training.history.time_split import plausible


class LoadedFrom(NamedTuple):
    """The store that a screener was loaded from, and the last change to its labels that the version had learned."""

    store: Store
    labels_through: int


def save(
    store: Store, version: Version, origin: Fitted | LoadedFrom, profiles: Arrays | None, labels: list[TimedLabel]
) -> int:
    """Add the version to the store with these profiles, and then the labels. Return its number there."""
    with store.making():
        _refuse_other_hashes(store, version)
        fitted, through = origin, None
        if isinstance(fitted, LoadedFrom):
            source, fitted = fitted, _stored_fit(fitted.store, version)
            if source.store.path.resolve() == store.path.resolve():
                through = source.labels_through
            else:
                labels, through = _pool_labels(source.store) + labels, 0
                fitted = replace(fitted, learning=structs.replace(fitted.learning, price_from=AFRESH))
        number = store.publish(replace(fitted, profiles=profiles), version.manifest.made_by, labels_through=through)
    if labels:
        now = time.time()
        store.inbox.put(Delivery(now, [each.label for each in labels], label_times=[each.time for each in labels]))
        PoolUpdate(store).run(Due(label_time=now), now)
    return number


def carried_profiles(stored: Arrays | None, profiles: Profiles, latest_times: Sequence[float]) -> Arrays | None:
    """A version's profiles, carried forward to the screener's latest event if that is later than they are."""
    history, times = HistoryProfiles(stored), np.array(latest_times)
    end = float(times[plausible(times)].max(initial=-np.inf))
    if stored is None or end <= history.carried_end or not len(profiles):
        return stored
    unobserved = Takeover.at(profiles.beginning, format_of(stored), history).unobserved
    return with_carried(stored, dict(profiles.held.in_memory), end, unobserved)


def _stored_fit(source: Store, version: Version) -> Fitted:
    folder = source.folder(version.number)
    if not folder.path.exists() or folder.verified().digest != version.manifest.digest:
        raise StoreError(f"{folder.name} has gone, with the rows that a store needs. Load the screener again.")
    fitted = folder.fitted(version.pipeline)
    return replace(fitted, learning=fitted.learning.passed_on(""))


def _pool_labels(store: Store) -> list[TimedLabel]:
    """The pool of an earlier release lacks some columns, and reading must not upgrade it."""
    names = store.labels.columns()
    rows = (dict(zip(names, row, strict=True)) for row in store.labels.query("SELECT * FROM labels ORDER BY sequence"))
    return [
        TimedLabel(
            Label(
                row["key"], bool(row["outlier"]), row["event"], row["reading"], row.get("known"), row.get("source", "")
            ),
            row.get("label_time"),
        )
        for row in rows
    ]


def _refuse_other_hashes(store: Store, version: Version) -> None:
    """Labels, kept events and a group's changelog name each card by a salted hash, which another salt never matches."""
    is_in_use = store.numbers() and (store.latest_label() or store.has_traffic() or store.pins.versions())
    theirs, own = store.active().manifest().schema.entities if is_in_use else None, version.pipeline.schema.entities
    if theirs and own and theirs.salt != own.salt:
        raise InputError(
            f"The store {store.path} holds labels, events or profiles of another history, which this model could not "
            "use. Save to a new folder, or run `stream-icp fit` on that store, which keeps them."
        )
