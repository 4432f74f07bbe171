"""Tell the user whether a store is healthy, and whether it is learning."""

import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from stream_icp.cli.describe import say
from stream_icp.durations import in_words, utc
from stream_icp.errors import StoreError
from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.labels.tables import LabelState
from stream_icp.feedback.store import Store
from stream_icp.plurals import counted
from stream_icp.store.manifest import Manifest

_WHY = {
    "": "by `stream-icp {made_by}`",
    "labels": "by a worker, to learn new frauds",
    "drift": "by a worker, to answer a drift alarm",
    "schedule": "by a worker, to recalibrate on schedule",
}
_HIGH_PRICE = 2.0


def describe_health(store: Store, refit_interval: float) -> None:
    pointer, now = store.pointer(), time.time()
    try:
        manifest = store.active().manifest()
    except StoreError:  # the table of versions says why
        say(f"Version {pointer.version} is active.")
        return
    why = _WHY[manifest.learning.cause].format(made_by="discard" if manifest.learning.by_discard else manifest.made_by)
    age = in_words(max(now - manifest.created, 0))
    say(f"Version {pointer.version} is active, {_outlook(store, manifest)}. It was made {age} ago {why}.")
    if store.is_making():
        say("A new version is being made now.")
    if pointer.rolled_back_at is not None and not (pointer.held_refit or pointer.held_recalibration):
        lifted_by = "latest" if pointer.held_fit is None else str(store.newest_but(pointer.held_fit))
        _rollback(pointer.rolled_back_at + refit_interval, now, lifted_by)
    if kept := store.kept_for_a_look():
        say(
            f"What served before a refit for drift, or before a surge of fraud labels, is kept: version "
            f"{', '.join(map(str, kept))}. Later ones may have learned an attack or a mistake. Go back with "
            f"`--activate {kept[0]}` or `stream-icp discard`, or accept them with `--activate {pointer.version}`."
        )
    _labels(store)
    _price(store.snapshot.read().verdicts.at(manifest.learning.price_from, now))
    _kept_events(store, manifest)


def health_document(store: Store) -> dict[str, Any]:
    """The same for programs, which rely on its keys."""
    pointer, moments = store.pointer(), [file.kept_at for file in store.kept.files()]
    price = None
    with suppress(StoreError):  # its entry among the versions says why
        price = store.snapshot.read().verdicts.at(store.active().manifest().learning.price_from, time.time())
    return {
        "active": pointer.version,
        "held": pointer.held,
        "new_labels": store.pending().changes,
        "labels_without_event": _labels_without_event(store),
        "price": price,
        "kept_until": utc(max(moments)) if moments else None,
    }


def _outlook(store: Store, manifest: Manifest) -> str:
    """Whether the store is learning."""
    pointer = store.pointer()
    if pointer.held:
        return "and a newer one waits for your decision"
    if pointer.rolled_back_at is not None:
        return "by a rollback"
    if has_entity_features(manifest.schema) and not store.kept.files():
        return "but the store cannot learn yet"
    return "and the store has been learning" if manifest.learning.cause else "and the store is ready to learn"


def _rollback(ends: float, now: float, lifted_by: str) -> None:
    until = f"until {_date(ends)} UTC (--refit-interval), and then " if ends > now else ""
    say(
        f"This rollback holds {until}until new frauds or a drift alarm start a refit, which learns from all labels "
        f"again. To make it last, run the workers with --hold-refits. `--activate {lifted_by}` lifts it."
    )


def _labels_without_event(store: Store) -> int:
    if "state" not in store.labels.columns():
        return 0
    [(count,)] = store.labels.query(f"SELECT count(*) FROM labels WHERE state = {LabelState.WAITING:d}")
    return int(count)


def _labels(store: Store) -> None:
    new, without_event = store.pending().changes, _labels_without_event(store)
    sentences = [f"The next refit will learn {counted(new, 'new label')}." if new else "No label waits for a refit."]
    if without_event:
        sentences.append(f"No event has been found for {counted(without_event, 'label')}, which cannot train yet.")
    say(" ".join(sentences))


def _price(price: float) -> None:
    if price < _HIGH_PRICE:
        say(f"The price is {price:.2g}: verdicts have shown no clear excess of false flags.")
    else:
        say(
            f"The price is {price:.2g}: verdicts have shown too many false flags, so `online` is stricter and catches "
            "less. It falls as flags are confirmed, or once a new version mends the cause."
        )


def _kept_events(store: Store, manifest: Manifest) -> None:
    if not (moments := [file.kept_at for file in store.kept.files()]):
        outcome = "cannot train" if has_entity_features(manifest.schema) else "must be whole events"
        say(f"No events are kept, so new labels {outcome}. `run --keep-events` keeps them.")
        return
    label_delay, span = manifest.schema.label_delay, max(moments) - min(moments)
    delay = f" Labels take up to {in_words(label_delay)}." if label_delay else ""
    say(f"Kept events span {in_words(span)}, up to {_date(max(moments))} UTC.{delay}")


def _date(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M}"
