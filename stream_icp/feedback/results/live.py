"""All that a store knows of its results, as of one moment, while workers go on."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import polars as pl

from stream_icp.feedback.events.files import KeptFile
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.results.expired import read_expired, uncounted
from stream_icp.feedback.results.kept import KeptOutcomes
from stream_icp.feedback.results.labels import read_labels
from stream_icp.feedback.store import Store


class LiveResults(NamedTuple):
    expired: pl.DataFrame
    """The totals of the events that are no longer kept."""
    files: list[KeptFile]
    kept: KeptOutcomes


@contextmanager
def live_results(store: Store) -> Iterator[LiveResults]:
    """The pool is locked only while its labels are read, and while the files are linked."""
    schema, labels = store.active().manifest().schema, read_labels(store.labels)
    with unchanging(store) as view:
        expired, counted = read_expired(view)
        files = [file for file in view.kept.files() if file.path.name not in counted]
        yield LiveResults(expired, files, KeptOutcomes(schema, files, labels, partial(uncounted, store, expired)))
