"""Asks the brokers once a second about topics and partitions. Whether they answer is what "connected" means."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Collection, Mapping

from stream_icp.streaming.connector import Checkpoint
from stream_icp_connectors.kafka.changelog import without_note
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Admin, Bounds, ClientError, Key, Layout
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.starts import start_word
from stream_icp_connectors.kafka.topics import Topics

logger = logging.getLogger(__name__)

_INTERVAL = 1.0
_SILENCE = 5.0
"""Seconds without an answer after which the cluster counts as unreachable."""
_RECENT = 60.0
"""How long a checkpoint that moved says something about the worker that moved it."""


class Monitor:
    def __init__(self, admin: Admin, options: KafkaOptions, topics: Topics) -> None:
        self._admin, self._options, self._topics = admin, options, topics
        self._keys: Collection[Key] = ()
        self._answered_at = time.monotonic()
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._input: Layout | None = topics.input
        self._input_asked_at = time.monotonic()
        self._input_answers = True
        self._input_ids = [topics.input.id]
        self._checkpoints: dict[int, tuple[Checkpoint | None, float]] = {}
        self._denied: Collection[str] = ()
        self.bounds: Mapping[Key, Bounds] = {}
        self.checkpoints: Mapping[int, Checkpoint] = {}
        self.behind: Collection[int] = range(topics.input.partitions)
        self.layouts: Mapping[str, Layout] = {}
        self.missing: Collection[str] = ()
        self._thread = threading.Thread(target=self._run, name="kafka-monitor", daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return time.monotonic() - self._answered_at < _SILENCE

    @property
    def others(self) -> dict[int, Checkpoint]:
        """The checkpoints that other workers moved recently."""
        since, own = time.monotonic() - _RECENT, {number for _, number in self._keys}
        return {
            number: without_note(checkpoint)
            for number, (checkpoint, moved_at) in self._checkpoints.items()
            if checkpoint and moved_at > since and number not in own and start_word(checkpoint) is None
        }

    def input(self, max_age: float = math.inf) -> Layout | None:
        """The input topic, `None` if it is gone, as known within `max_age` seconds unless the brokers are silent."""
        now, topic = time.monotonic(), self._options.topic
        if self._input_answers and now - self._input_asked_at >= max_age:
            try:
                self._note_input(self._admin.layouts([topic], LOOKUP_SECONDS).get(topic), now)
            except ClientError:
                self._input_answers = False
        return self._input

    def watch(self, keys: Collection[Key]) -> None:
        """Follow these event partitions, which are this worker's."""
        self._keys = tuple(keys)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(_INTERVAL)

    def _note_input(self, layout: Layout | None, asked_at: float) -> None:
        """Answers can overtake each other, and a broker that lags can still show a topic that was replaced."""
        with self._lock:
            self._input_answers = True
            if asked_at < self._input_asked_at or (layout and layout.id in self._input_ids[:-1]):
                return
            if layout and layout.id not in self._input_ids:
                self._input_ids.append(layout.id)
                self.bounds = {}
            self._input, self._input_asked_at = layout, asked_at

    def _run(self) -> None:
        reported = False
        while not self._stopping.is_set():
            try:
                with contextlib.suppress(ClientError):  # the partitions' leaders may answer all the same
                    self._read_layouts()
                self._read_bounds()
            except ClientError as error:
                if not (reported or self.connected or self._stopping.is_set()):
                    logger.warning("Kafka does not answer (%s); still trying.", error)
                    reported = True
            else:
                self._answered_at = time.monotonic()
                if reported:
                    logger.info("Kafka answers again.")
                    reported = False
                with contextlib.suppress(ClientError):
                    self._read_checkpoints()
            self._stopping.wait(_INTERVAL)

    def _read_layouts(self) -> None:
        options, asked_at = self._options, time.monotonic()
        needed = [options.topic, *self._topics.written]
        self.layouts = layouts = self._admin.layouts({*needed, *options.inputs}, LOOKUP_SECONDS)
        self._note_input(layouts.get(options.topic), asked_at)
        # One broker may not yet know a topic that was just created.
        missing = [name for name in needed if name not in layouts and name in self._denied]
        self._denied = set(needed) - layouts.keys()
        for name in set(missing).difference(self.missing):
            logger.error("The topic %s does not exist: it was deleted. Nothing is scored until it is back.", name)
        self.missing = missing

    def _read_bounds(self) -> None:
        if not (layout := self._input):
            self._read_layouts()  # there is nothing else to ask
        else:
            bounds = self._admin.bounds(self._keys or [(self._options.topic, 0)], _SILENCE)
            with self._lock:
                self.bounds = bounds if layout == self._input else {}

    def _read_checkpoints(self) -> None:
        options, own = self._options, set(self._keys)
        keys = [(options.topic, number) for number in range(self._input.partitions if self._input else 0)]
        found = self._admin.checkpoints(options.group_id, keys) if keys else {}
        checkpoints = {}
        for key in keys:
            checkpoint = found.get(key)
            before, moved_at = self._checkpoints.get(key[1], (checkpoint, -math.inf))
            moved_at = moved_at if checkpoint == before else time.monotonic()
            checkpoints[key[1]] = checkpoint, -math.inf if key in own else moved_at
        self._checkpoints = checkpoints
        self.checkpoints = {key[1]: without_note(each) for key, each in found.items() if each}
        bounds = self._admin.bounds(keys, LOOKUP_SECONDS) if keys else {}
        read = {key: max(each.start, found[key].offset if found.get(key) else 0) for key, each in bounds.items()}
        # The marker that ends a producer's transaction takes an offset, and is never read.
        self.behind = [key[1] for key in keys if key not in bounds or bounds[key].end - read[key] > 1]
