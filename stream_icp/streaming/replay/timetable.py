"""Read a replay's files once beforehand, to learn when each event and each label comes."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.feedback.labels.known_events import decoded_examples
from stream_icp.feedback.labels.spellings import loose_label_key, loose_name, meant, respelled
from stream_icp.inputs.files.blocks import Block
from stream_icp.inputs.files.events import read_blocks
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Schema
from stream_icp.training.history.time_split import plausible

_AHEAD = 10
"""Fewer events in a row whose time has run ahead do not move the clock."""
_DAY = 86_400
_MOST_LATE = 0.1
NOT_IN_STREAM = -1


class Timetable(NamedTuple):
    """When everything in a replay happens. What describes a label follows the messages in `labels`."""

    arrivals: NDArray[np.float64]
    """When each event comes, by its offset. It never goes back."""
    labels: Block
    label_times: NDArray[np.float64]
    """When each label comes. One that is unusable, or of an earlier event and without a time, comes first."""
    label_events: NDArray[np.intp]
    """The offset of each label's event."""
    frauds: set[str]
    """The keys of the events that any label calls fraud."""


def read_timetable(events: Path, labels: Path | None, schema: Schema, reading: ReadOptions) -> Timetable:
    if (entities := schema.entities) is None:
        raise InputError("--replay follows the events' time, and this model has none. Fit it with --time.")
    decoder, messages = Decoder(schema, reading), Block()
    for block in read_blocks(labels, schema, reading, labelled=True) if labels else ():
        messages.extend(block)
    decoded = decoder.decode_labels(messages.values)
    keys = decoded_examples(schema, decoded.rows, decoded.ids).names()

    wanted, offsets, times = {*map(loose_name, keys), *map(loose_label_key, keys)}, dict[str, int](), [np.empty(0)]
    for first, size, kept, names, block_times in _events(events, decoder, reading):
        times.append(np.full(size, np.nan))
        times[-1][kept] = block_times
        for at, name in zip(kept, names, strict=True):
            if loose_name(name) in wanted:
                offsets.setdefault(name, first + at)
    own_keys = respelled(meant(keys, offsets))
    keys = [own_keys.get(key, key) for key in keys]
    offsets = dict.fromkeys(keys, NOT_IN_STREAM) | offsets
    arrivals = _arrivals(np.concatenate(times), events, entities.time)

    label_times, label_events = np.full(len(messages), math.inf), np.full(len(messages), NOT_IN_STREAM)
    for message, key, own_time in zip(decoded.kept, keys, decoded.label_times.tolist(), strict=True):
        after_delay = -math.inf if offsets[key] == NOT_IN_STREAM else arrivals[offsets[key]] + entities.label_delay
        if (time := after_delay if math.isnan(own_time) else own_time) < label_times[message]:
            label_times[message], label_events[message] = time, offsets[key]
    label_times[label_times == math.inf] = -math.inf
    frauds = {key for key, outlier in zip(keys, decoded.labels.tolist(), strict=True) if outlier}
    return Timetable(arrivals, messages, label_times, label_events, frauds)


def _events(
    path: Path, decoder: Decoder, reading: ReadOptions
) -> Iterator[tuple[int, int, list[int], list[str], NDArray[np.float64] | None]]:
    """For each block: its first offset and its size, and its usable events' places, keys and times."""
    first = 0
    for block in read_blocks(path, decoder.schema, reading):
        decoded = decoder.decode(block.values)
        events = decoded_examples(decoder.schema, decoded.rows, decoded.ids)
        yield first, len(block), decoded.kept, events.names(), events.times
        first += len(block)


def _arrivals(times: NDArray[np.float64], path: Path, column: str) -> NDArray[np.float64]:
    known = np.flatnonzero(plausible(times))
    if not len(known):
        raise InputError(f"{path} has no event with a usable {quoted(column)}, so there is no time to follow.")
    soonest_to_come = sliding_window_view(np.append(times[known], [np.inf] * (_AHEAD - 1)), _AHEAD).min(axis=1)
    arrivals = np.full(len(times), soonest_to_come[0])
    arrivals[known] = soonest_to_come
    arrivals = np.maximum.accumulate(arrivals)
    if (astray := float(np.mean(np.abs(times[known] - arrivals[known]) > _DAY))) > _MOST_LATE:
        raise InputError(
            f"{path} is not in time order: {astray:.0%} of its events are over a day out of place. "
            f"Sort it by {quoted(column)} for --replay."
        )
    return arrivals
