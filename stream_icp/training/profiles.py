"""The profiles that a new version stores."""

from collections.abc import Callable, Iterable, Iterator
from math import inf

import numpy as np

from stream_icp.alarms.feed.amounts import AmountWatch
from stream_icp.conformal.arrays import Floats
from stream_icp.features.carried import carry_forward
from stream_icp.features.entities import amount_reader
from stream_icp.features.history import Arrays, HistoryProfiles, history_and_carried
from stream_icp.features.keys import Keys
from stream_icp.feedback.store import Store
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.store.version import VersionFolder

_Chunk = tuple[Rows, Floats, Keys]
_OPEN_SECONDS = 3_600.0
"""An event counts as kept when its window opens, and may reach the store so much later."""


def current_profiles(store: Store, parent: VersionFolder, schema: Schema) -> Arrays | None:
    """Its parent's, with the events that have been kept since then counted in, and without those that are discarded."""
    profiles, files = parent.profiles(), store.kept.files()
    if profiles is None or not files:
        return profiles
    from stream_icp.feedback.events.in_order import events_after  # polars is slow to import
    from stream_icp.feedback.events.stream_time import KeptTime

    with store.labels.locked():
        limit = KeptTime.of(schema, store.kept.files()).limit
    stored = HistoryProfiles(profiles)
    spans = [span for span in store.discarded.read() if span.discarded_at > stored.rebuilt_at]
    touched = [stored.rebuilt_keys]
    for span in spans:
        chunks = events_after(store, schema, np.nextafter(span.start, -inf), span.end, discarded=True)
        touched += [np.unique(keys[:, 0]) for _, _, keys in chunks]
    if stored.carried_end > limit or any(span.start <= stored.carried_end for span in spans):
        profiles, _ = history_and_carried(profiles)  # a record cannot give an event back, so all are counted again
    if rebuilt_at := max([stored.rebuilt_at, *(span.discarded_at for span in spans)]):
        profiles = {
            **profiles,
            "rebuilt_at": np.array([rebuilt_at]),
            "rebuilt_keys": np.unique(np.concatenate(touched)),
        }

    stored = HistoryProfiles(profiles)
    lagging = events_after(store, schema, stored.end, stored.carried_end, stored.kept_until - _OPEN_SECONDS)
    later = events_after(store, schema, stored.carried_end, limit)
    if read := amount_reader(schema):
        usual = read(parent.calibration().rows)
        later, lagging = (_with_sound_amounts(chunks, read, AmountWatch(usual)) for chunks in (later, lagging))
    carried = carry_forward(schema, profiles, later, lagging)
    if carried is profiles:
        return profiles
    return {**carried, "kept_until": np.array([max(file.kept_at for file in files)])}


def _with_sound_amounts(
    chunks: Iterable[_Chunk], read: Callable[[Rows], Floats], watch: AmountWatch
) -> Iterator[_Chunk]:
    """Amounts in another unit stay out, as on a worker. Profiles read no other number of a row."""
    for rows, times, keys in chunks:
        rows.numbers[watch.broken(read(rows))] = np.nan
        yield rows, times, keys
