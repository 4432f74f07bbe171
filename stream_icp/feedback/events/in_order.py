"""Read the kept events after some time in time order, a bounded number at once."""

from collections.abc import Iterator
from itertools import pairwise
from math import inf

import numpy as np
import polars as pl

from stream_icp.conformal.arrays import Floats
from stream_icp.features.keys import Keys
from stream_icp.feedback.events.columns import scans, to_examples
from stream_icp.feedback.events.files import KeptFile, readable
from stream_icp.feedback.store import Store
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

AT_ONCE = 200_000
_SAMPLE_EVERY = 100


def events_after(
    store: Store, schema: Schema, since: float, until: float = inf, kept_after: float = -inf, discarded: bool = False
) -> Iterator[tuple[Rows, Floats, Keys]]:
    """The model's rows, the times and the keys of the events, in chunks. They are either the `discarded` or the others.

    The files of several workers overlap in time, so a chunk is one stretch of time from all of them. Files may be
    merged between two chunks, but not while one is read.
    """
    if until <= since:
        return
    files = _LaterFiles(store, schema, since, kept_after)
    with store.labels.locked():
        samples = [times for _, times in files.listed()]
    if not samples:
        return
    cuts = np.unique(np.sort(np.concatenate(samples))[AT_ONCE // _SAMPLE_EVERY :: AT_ONCE // _SAMPLE_EVERY])
    for start, stop in pairwise([since, *cuts[cuts < until].tolist(), until]):
        frames = []
        with store.labels.locked():
            overlapping = [file for file, times in files.listed() if times[-1] > start and times[0] <= stop]
            for file, scan in scans(schema, overlapping):
                with readable(file):
                    frames.append(scan.filter(pl.col("time").is_between(start, stop, closed="right")).collect())
        if frames:
            frame = pl.concat(frames).sort("time", maintain_order=True)
            are_discarded = store.discarded.cover(frame["time"].to_numpy(), frame["kept_at"].to_numpy())
            events = to_examples(schema, frame.filter(are_discarded == discarded))
            assert events.times is not None
            assert events.keys is not None
            yield events.rows, events.times, events.keys


class _LaterFiles:
    """The files that hold events after `since`. It remembers a sample of each one's times, so as to read them once."""

    def __init__(self, store: Store, schema: Schema, since: float, kept_after: float) -> None:
        self._store, self._schema, self._since, self._kept_after = store, schema, since, kept_after
        self._samples: dict[str, Floats] = {}

    def listed(self) -> list[tuple[KeptFile, Floats]]:
        """Oldest first, each with some of its times in order, from the first to the last."""
        found = []
        for file in sorted(self._store.kept.files(), key=lambda file: file.kept_at)[::-1]:
            if file.kept_at <= self._kept_after:
                break
            if file.path.name not in self._samples:
                self._samples[file.path.name] = self._sample(file)
            if len(times := self._samples[file.path.name]):
                found.append((file, times))
            elif file.kept_at < self._since:  # then so were all older files, and events are kept after they happen
                break
        return found[::-1]

    def _sample(self, file: KeptFile) -> Floats:
        for _, scan in scans(self._schema, [file]):
            with readable(file):
                times = np.sort(scan.select("time").collect().to_series().to_numpy())
                times = times[times > self._since]
                return np.append(times[::_SAMPLE_EVERY], times[-1:])
        return np.empty(0)
