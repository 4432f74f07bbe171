"""Whom a store serves: the topic, how much its workers keep, and how far they have read the labels."""

import logging
from contextlib import suppress
from typing import TypeVar

import msgspec

from stream_icp.durations import written
from stream_icp.errors import InputError, StoreError
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.pool import PoolBusyError
from stream_icp.feedback.settings import StoreSettings
from stream_icp.feedback.store import Store
from stream_icp.store.disk import replace_file

logger = logging.getLogger(__name__)

Limited = TypeVar("Limited", bound=StoreSettings)
_ALL_OTHERS = -1
"""Among the offsets, it says that nothing has been read of a partition that has none."""


class Service(msgspec.Struct, frozen=True):
    """The content of service.json: the topic, and the settings of the worker that started last."""

    topic: str | None
    """Another connector than Kafka's names none."""
    keep_events: float | None
    max_kept_megabytes: float
    max_labels: int


def begin_service(store: Store, topic: str | None, settings: StoreSettings) -> None:
    """Note a worker that will write to the store, or refuse it."""
    with suppress(OSError), store.pointing():  # a store that cannot be written is reported once that matters
        before = _read(store)
        if before and before.topic and topic and before.topic != topic:
            raise InputError(
                f"The store {store.path} serves the topic {before.topic}, whose labels and events would mix with those "
                f"of {topic}. Give {topic} a store of its own, or read this one with --frozen. If the payments have "
                f"moved to {topic} for good, delete {store.service}."
            )
        if before and before.keep_events and settings.keep_events and settings.keep_events < before.keep_events:
            logger.warning(
                "Events were kept for %s, and now go after %s.",
                *(written(before.keep_events), written(settings.keep_events)),
            )
        topic = topic or (before.topic if before else None)
        keep_events = settings.keep_events or (before.keep_events if before else None)  # without it, nothing expires
        service = Service(topic, keep_events, settings.max_kept_megabytes, settings.max_labels)
        if service != before:
            replace_file(store.service, msgspec.json.encode(service) + b"\n")


def as_guest(store: Store, settings: Limited) -> Limited:
    """The settings of a command on files, which must delete nothing that the store's workers keep."""
    if (service := _read(store)) is None:
        return settings
    limits: dict[str, float] = {
        "max_kept_megabytes": max(settings.max_kept_megabytes, service.max_kept_megabytes),
        "max_labels": max(settings.max_labels, service.max_labels),
    }
    if settings.keep_events and service.keep_events and settings.keep_events < service.keep_events:
        limits["keep_events"] = service.keep_events
        logger.warning(
            "The workers of this store keep events for %s, so that applies in place of --keep-events %s. To shorten "
            "it, restart them with the new value.",
            *(written(service.keep_events), written(settings.keep_events)),
        )
    return settings.model_copy(update=limits)


def most_labels(store: Store, wanted: int) -> int:
    """The limit on labels for a command on files, which is never below that of the store's workers."""
    service = _read(store)
    return max(wanted, service.max_labels) if service else wanted


def labels_offset(store: Store, partition: int, committed: int) -> int | None:
    """Where to read a partition of labels from, given the group's offset, or `None` while the pool is busy."""
    try:
        with store.labels.locked(timeout=0):
            return min(_stored_offset(store, partition, committed), committed)
    except PoolBusyError:
        return None
    except (StoreError, OSError):  # storing the labels will fail too, and say why
        return committed


def _stored_offset(store: Store, partition: int, committed: int) -> int:
    offsets = {}
    if store.labels.has("offsets"):
        offsets = dict(store.labels.query("SELECT partition, next FROM offsets"))
    for delivery in store.inbox.waiting():
        offsets |= delivery.offsets
    if partition in offsets or _ALL_OTHERS in offsets:
        return int(offsets.get(partition, 0))
    if store.latest_label() or store.inbox.labels_waiting():  # an earlier release read them, and noted no offsets
        store.inbox.put(Delivery(offsets={partition: committed}))
        return committed
    store.inbox.put(Delivery(offsets={_ALL_OTHERS: 0}))
    return 0


def _read(store: Store) -> Service | None:
    try:
        return msgspec.json.decode(store.service.read_bytes(), type=Service)
    except FileNotFoundError:
        return None
    except msgspec.DecodeError:
        raise StoreError(f"{store.service} is damaged. Delete it, and the next worker writes it again.") from None
