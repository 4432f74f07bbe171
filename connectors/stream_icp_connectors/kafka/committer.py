"""Writes records and checkpoints together. A producer that has failed once is discarded."""

import contextlib
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.bounded import CLOSE_SECONDS, within
from stream_icp_connectors.kafka.client import (
    Client,
    ClientError,
    Key,
    Reader,
    Records,
    RefusedError,
    TooLargeError,
    Writer,
)
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.topics import Topics

_FIRST_ATTEMPTS = 3
_BYTES_PER_TIMEOUT = 4 << 20
_LONGEST_TRANSACTION = 900.0
"""The most that a broker allows by default."""


class Committer:
    def __init__(
        self, options: KafkaOptions, client: Client, topics: Topics, input_replaced: Callable[[], bool]
    ) -> None:
        self._options, self._client, self._topics = options, client, topics
        self._input_replaced = input_replaced
        self._transactional_id = f"{options.group_id}.{uuid.uuid4().hex}" if options.exactly_once else None
        self._writer: Writer | None = None
        self._writer_seconds = options.transaction_timeout
        self._decided = threading.Event()

    @property
    def in_doubt(self) -> bool:
        """Whether the last commit got so far that it may have taken effect, even if it failed."""
        return self._decided.is_set()

    def connect(self) -> None:
        """A cluster creates its transaction log when first asked, which can take longer than a connection."""
        for attempts_left in reversed(range(_FIRST_ATTEMPTS)):
            try:
                self._writer_for(self._options.transaction_timeout)
                return
            except ClientError as error:
                if isinstance(error, RefusedError) or not attempts_left:
                    raise

    def recover(self) -> None:
        """Replace a discarded producer, which ends the transaction that it left open."""
        if self._writer is None:
            self._topics.refresh()
            self._writer_for(self._options.transaction_timeout)

    def commit(self, records: Sequence[Records], checkpoints: Mapping[Key, Checkpoint], reader: Reader | None) -> None:
        exactly_once, seconds = self._options.exactly_once, self._time_for(records)
        membership = reader.membership if reader else None
        abandoned, decided = threading.Event(), threading.Event()
        self._decided = decided

        def write(writer: Writer) -> None:
            if exactly_once:
                writer.begin()
            writer.send(records)
            if exactly_once and checkpoints:
                # The group's coordinator refuses this from a member whose partitions may have moved on.
                writer.send_checkpoints(checkpoints, membership)
            writer.flush()
            if checkpoints and self._input_replaced():
                # The brokers would take these offsets for the new topic's, and its first events would be skipped.
                raise ClientError(f"the topic {self._options.topic} was deleted")
            decided.set()
            if abandoned.is_set():
                return
            if exactly_once:
                writer.commit()
            elif checkpoints and reader:
                reader.commit(checkpoints)

        try:
            if checkpoints and membership is None:
                raise ClientError("this worker is no longer in the group")
            current = self._writer_for(seconds)
            within(seconds, lambda: write(current))
        except ClientError as error:
            abandoned.set()
            self.discard()
            if isinstance(error, TooLargeError):
                self._topics.learn_from_refused(records)
            raise

    def discard(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with contextlib.suppress(ClientError):
                within(CLOSE_SECONDS, writer.close)

    def _time_for(self, records: Sequence[Records]) -> float:
        """Large flags can make a commit of any size, which under one fixed time limit would fail again and again."""
        usual = self._options.transaction_timeout
        size = sum(sum(map(len, filter(None, each.values))) for each in records)
        return max(usual, min(usual * (1 + size // _BYTES_PER_TIMEOUT), _LONGEST_TRANSACTION))

    def _writer_for(self, seconds: float) -> Writer:
        if seconds != self._writer_seconds:
            self.discard()
        if self._writer is None:
            topics = self._topics
            self._writer = self._client.writer(self._transactional_id, topics.written, topics.size_limits, seconds)
            self._writer_seconds = seconds
        return self._writer
