"""A window: consecutive events of one partition, scored by one version and judged together."""

import hashlib
from itertools import repeat
from typing import Any

import msgspec
import numpy as np

from stream_icp.conformal.procedures import min_flags
from stream_icp.inputs.messages.decoder import event_json
from stream_icp.streaming.checkpoint import OpenWindow
from stream_icp.streaming.connector import Checkpoint
from stream_icp.streaming.records import ClosedBy, FlagRecord, ScoreRecord, WindowRecord
from stream_icp.streaming.scoring import BatchScorer, ScoredEvents
from stream_icp.streaming.settings import StreamSettings

_encode = msgspec.json.Encoder().encode


class Window:
    """Its name is its partition and first offset, so whoever rebuilds it names it, and judges it, the same."""

    def __init__(
        self, partition: int, first_offset: int, scorer: BatchScorer, opened: float, partitioned: bool
    ) -> None:
        self.name = f"{partition}-{first_offset}"
        self.first_offset = first_offset
        self.scorer = scorer
        self.opened = opened
        self._prefix = f"{partition}:" if partitioned else None
        self._offsets: list[int] = []
        self._values: list[bytes] = []
        self._ids: list[Any] = []
        self._scores: list[np.typing.NDArray[np.float64]] = []

    def __len__(self) -> int:
        return len(self._offsets)

    def add(self, events: ScoredEvents) -> None:
        """Take in events. One without an id gets its position as its id."""
        self._offsets += events.offsets
        self._values += events.values
        self._scores.append(events.scores.copy())  # a view would keep every partition's scores of that batch alive
        self._ids += [
            self._position(offset) if id_ is None else id_
            for id_, offset in zip(events.ids, events.offsets, strict=True)
        ]

    def newest_scores(self) -> list[bytes]:
        """The score records of the events last added."""
        p_value, p_inlier, p_outlier = self._scores[-1][:, :3].T.tolist()  # a NaN p_outlier is written as null
        ids = self._ids[len(self) - len(p_value) :]
        records = map(ScoreRecord, ids, p_value, p_inlier, p_outlier, repeat(self.scorer.number), repeat(self.name))
        return list(map(_encode, records))

    def checkpoint(self, emitted: int) -> Checkpoint:
        """What to commit while the window is open and every message before `emitted` has its output."""
        model, digest = self.scorer.number, self.scorer.digest
        state = OpenWindow(emitted=emitted, size=len(self), opened=self.opened, model=model, digest=digest)
        return state.at(self.first_offset)

    def judge(
        self, settings: StreamSettings, closed_by: ClosedBy, limit: int | None
    ) -> tuple[WindowRecord, list[bytes]]:
        """The window's record, and its flag records of at most `limit` bytes each."""
        pipeline, scores = self.scorer.pipeline, np.concatenate(self._scores)
        draw = int.from_bytes(hashlib.sha256(f"{pipeline.settings.seed}:{self.name}".encode()).digest()[:8])
        flagged = np.flatnonzero(pipeline.model.select(scores, settings.alpha, settings.procedure, draw)).tolist()
        record = WindowRecord(
            window=self.name,
            size=len(self),
            flagged=len(flagged),
            alpha=settings.alpha,
            procedure=settings.procedure.value,
            model=self.scorer.number,
            closed_by=closed_by,
            min_flags=min_flags(len(self), pipeline.model.calibration_size, settings.alpha),
        )
        return record, [self._flag(index, float(scores[index, 0]), limit) for index in flagged]

    def _flag(self, index: int, p_value: float, limit: int | None) -> bytes:
        value, position = self._values[index], self._position(self._offsets[index])
        event = msgspec.Raw(event_json(value))
        flag = FlagRecord(self._ids[index], p_value, self.scorer.number, self.name, position, event)
        record = _encode(flag)
        if limit is None or len(record) <= limit:
            return record
        flag.event, flag.event_omitted = None, f"Its {len(value)} bytes do not fit the output; read it at `position`."
        return _encode(flag)

    def _position(self, offset: int) -> int | str:
        return offset if self._prefix is None else f"{self._prefix}{offset}"
