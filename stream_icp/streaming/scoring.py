"""One loaded version at work: messages in, scores out."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StreamICPError
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Batch
from stream_icp.streaming.labels import LabelIntake


@dataclass(slots=True)
class ScoredEvents:
    """Scored events of one partition, in order."""

    offsets: list[int]
    values: list[Any]
    ids: list[Any]
    scores: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.offsets)

    def part(self, start: int, stop: int) -> "ScoredEvents":
        """The events in a slice."""
        return ScoredEvents(
            self.offsets[start:stop], self.values[start:stop], self.ids[start:stop], self.scores[start:stop]
        )


@dataclass(slots=True)
class ScoredBatches:
    """What became of some batches: for each, its events and its rejections by index; and all events together."""

    batches: list[tuple[ScoredEvents, dict[int, Rejection]]]
    rows: Rows
    p_values: NDArray[np.float64]


class BatchScorer:
    """A version with its decoders."""

    def __init__(self, version: Version, reading: ReadOptions) -> None:
        self.number = version.number
        self.manifest = version.manifest
        self.digest = version.manifest.digest[:12]
        self.pipeline = version.pipeline
        self.labels = LabelIntake(version.pipeline.schema, reading)
        self._decoder = Decoder(version.pipeline.schema, reading)
        self.version = version

    def score(self, batches: list[Batch]) -> ScoredBatches:
        """Score several partitions' batches in one call, since a model costs much per call and little per event."""
        decoded = self._decoder.decode(list(chain.from_iterable(batch.values for batch in batches)))
        kept, rows, ids, rejections = decoded.kept, decoded.rows, decoded.ids, dict(decoded.rejections)
        scores, failures = self._score_what_can_be(rows)
        if failures:
            rejections |= {kept[row]: rejection for row, rejection in failures.items()}
            good = [row for row in range(len(kept)) if row not in failures]
            kept, ids, rows = [kept[row] for row in good], [ids[row] for row in good], rows.take(good)

        results, message, row = [], 0, 0
        for batch in batches:
            size = len(batch.values)
            rejected = {index - message: why for index, why in rejections.items() if 0 <= index - message < size}
            offsets, values = batch.offsets, batch.values
            if rejected:
                offsets = [offset for index, offset in enumerate(offsets) if index not in rejected]
                values = [value for index, value in enumerate(values) if index not in rejected]
            end = row + len(offsets)
            results.append((ScoredEvents(offsets, values, ids[row:end], scores[row:end]), rejected))
            message, row = message + size, end
        return ScoredBatches(results, rows, scores[:, 0])

    def _score_what_can_be(self, rows: Rows) -> tuple[NDArray[np.float64], dict[int, Rejection]]:
        """Halve a batch on which a model fails until the events at fault stand alone. Those get no row of scores."""
        try:
            return self.pipeline.score(rows), {}
        except (ValueError, ArithmeticError) as error:
            if len(rows) <= 1:
                cause = error if isinstance(error, StreamICPError) else f"A model raised {type(error).__name__}."
                return self.pipeline.score(rows.take(slice(0))), {0: Rejection(Cause.UNSCORABLE, str(cause))}
        half = len(rows) // 2
        first, first_failures = self._score_what_can_be(rows.take(slice(half)))
        second, second_failures = self._score_what_can_be(rows.take(slice(half, None)))
        failures = first_failures | {half + row: rejection for row, rejection in second_failures.items()}
        return np.concatenate([first, second]), failures
