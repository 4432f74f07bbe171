"""Calibration rows for an analyst to label, each under a ticket that no spreadsheet alters."""

import hashlib
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StoreError
from stream_icp.feedback.labels.entries import EXACT
from stream_icp.feedback.labels.known_events import encode_event, known_events
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.store import Store
from stream_icp.store.examples import Examples
from stream_icp.store.version import CALIBRATION, Version, VersionFolder


class Suspects(NamedTuple):
    """The most suspicious calibration rows of a version that have no label yet, the worst first."""

    version: Version
    examples: Examples
    p_values: NDArray[np.float64]
    tickets: list[str]


def suspects(store: Store, count: int) -> Suspects:
    """Those of a held recalibration, if there is one, and else of the active version."""
    pointer = store.pointer()
    folder = store.folder(pointer.held_recalibration or pointer.version)
    version, (rows, keys, tickets) = folder.load(), _ticketed(folder)
    labelled = {key for (key,) in store.labels.query("SELECT key FROM labels")}
    p_values = version.pipeline.score(rows.rows)[:, 0]
    worst = np.array([at for at in np.argsort(p_values, kind="stable") if keys[at] not in labelled][:count], np.intp)
    return Suspects(version, rows.take(worst), p_values[worst], [tickets[at] for at in worst])


def labels_for(store: Store, tickets: Collection[str]) -> dict[str, Label]:
    """An inlier label for each ticket whose row some version still holds."""
    labels: dict[str, Label] = {}
    searched, wanted = set(), set(tickets)
    for number in [store.pointer().version, *reversed(store.numbers())]:
        try:
            manifest = (folder := store.folder(number)).manifest()
            if not wanted or manifest.checksums[CALIBRATION] in searched:
                continue
            folder.verified()
        except StoreError:
            continue
        searched.add(manifest.checksums[CALIBRATION])
        rows, keys, its_tickets = _ticketed(folder)
        found = np.flatnonzero([ticket in wanted for ticket in its_tickets])
        for at, event in zip(found, known_events(manifest.schema, rows.take(found)), strict=True):
            labels[its_tickets[at]] = Label(keys[at], False, NO_EVENT, known=encode_event(event), source=EXACT)
        wanted -= labels.keys()
    return labels


def _ticketed(folder: VersionFolder) -> tuple[Examples, list[str], list[str]]:
    """A version's calibration rows, the key of a label on each, and its ticket. Rows that are alike are numbered."""
    rows, trimmed = folder.calibration(), folder.trimmed()
    rows = rows if trimmed is None else rows + trimmed
    seen: Counter[str] = Counter()
    keys, tickets = [], []
    for name, mark in zip(rows.names(), rows.marks(), strict=True):
        keys.append(f"{name}:{seen[name]}" if seen[name] and name.startswith("values:") else name)
        tickets.append("row-" + hashlib.blake2b(f"{keys[-1]} {mark}".encode(), digest_size=8).hexdigest())
        seen[name] += 1
    return rows, keys, tickets
