"""Events and labels from files or pipes, and the four outputs as JSON Lines files in a folder."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from stream_icp.errors import InputError, StreamICPError
from stream_icp.inputs.files.blocks import Block
from stream_icp.inputs.files.events import read_blocks, read_events
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.schema import Schema
from stream_icp.streaming.connector import Batch, Origin, Polled, Status
from stream_icp.streaming.outputs.folder import OutputFolder

Message = tuple[bytes | None, Origin]
BATCH_BYTES = 16 << 20
READ_AHEAD = 1000


class _Source(ABC):
    """One input, whose records are numbered from 0."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.ended = False
        self._offset = 0
        self._failure: Exception | None = None

    def read(self, limit: int, timeout: float) -> list[Batch]:
        """The messages that are ready, as one batch or none. An error waits until those before it are delivered."""
        if self._failure:
            raise self._failure
        block = self._block(limit, timeout)
        first, self._offset = self._offset, self._offset + len(block)
        return [Batch(self.name, 0, list(range(first, self._offset)), block.values, block)] if block else []

    @abstractmethod
    def _block(self, limit: int, timeout: float) -> Block: ...


class _File(_Source):
    def __init__(self, path: str, schema: Schema, options: ReadOptions, labelled: bool) -> None:
        super().__init__(path)
        self._blocks = read_blocks(Path(path), schema, options, labelled=labelled)
        self._ahead = next(self._blocks, Block())  # an unusable file fails here, before any output is touched

    def _block(self, limit: int, timeout: float) -> Block:
        block, more, size = self._ahead, True, sum(map(len, self._ahead.raws))
        try:
            while more and len(block) <= limit and size < BATCH_BYTES:
                later = next(self._blocks, Block())
                block.extend(later)
                more, size = bool(later), size + sum(map(len, later.raws))
        except (StreamICPError, OSError) as error:
            self._failure = error
        self._ahead, self.ended = block.split_off(limit), not more
        return block


class _Pipe(_Source):
    """It is read by a thread, so that windows close on time while it is silent."""

    def __init__(self, path: str, schema: Schema, options: ReadOptions, labelled: bool) -> None:
        super().__init__("standard input" if path == "-" else path)
        self._queue: Queue[Message | Exception | None] = Queue(READ_AHEAD)
        # Not sys.stdin: the interpreter aborts at exit if a thread still waits in that.
        location = open(0, "rb", closefd=False) if path == "-" else Path(path)  # noqa: SIM115
        messages = read_events(location, schema, options, labelled=labelled)
        threading.Thread(target=_forward, args=[messages, self._queue], daemon=True).start()

    def _block(self, limit: int, timeout: float) -> Block:
        block, size = Block(), 0
        with suppress(Empty):
            while not (self.ended or self._failure) and len(block) < limit and size < BATCH_BYTES:
                item = self._queue.get(timeout=0 if block else timeout)
                if item is None:
                    self.ended = True
                elif isinstance(item, Exception):
                    self._failure = item
                else:
                    block.append(*item)
                    size += len(item[1].raw)
        return block


def _source(path: str, schema: Schema, options: ReadOptions, *, labelled: bool = False) -> _Source:
    piped = path == "-" or Path(path).is_fifo() or Path(path).is_char_device()
    return (_Pipe if piped else _File)(path, schema, options, labelled)


def _forward(messages: Iterator[Message], queue: Queue[Message | Exception | None]) -> None:
    try:
        for message in messages:
            queue.put(message)
        queue.put(None)
    except Exception as error:
        queue.put(error)


class FileConnector(OutputFolder):
    """One partition, read once: there is no position to resume from."""

    scope = None

    def __init__(self, events: _Source, labels: _Source | None, output: Path) -> None:
        super().__init__(output)
        self._events, self._labels = events, labels
        self._started = False

    def poll(self, max_messages: int, timeout: float) -> Polled:
        polled = Polled(assigned={} if self._started else {0: None})
        self._started = True
        if self._labels:
            polled.labels = self._labels.read(max_messages, timeout if self._events.ended else 0)
            if isinstance(self._labels, _File) and polled.labels:  # all of it is stored before the first event
                return polled
        polled.events = self._events.read(max_messages, 0 if polled.labels else timeout)
        polled.exhausted = self._events.ended and not polled.labels
        return polled

    def status(self) -> Status:
        return Status(leads=self._labels is not None)  # merely scoring a file must not change the store


def open_connector(options: Mapping[str, Any]) -> FileConnector:
    """Open `input` (a path, or `-`), `output` and optionally `labels`, given the `schema` and read `options`."""
    schema, reading = options["schema"], options.get("options", AUTOMATIC)
    if str(options["input"]) == str(options.get("labels")) == "-":
        raise InputError("--input and --labels cannot both be standard input.")
    events = _source(str(options["input"]), schema, reading)
    labels = _source(str(options["labels"]), schema, reading, labelled=True) if options.get("labels") else None
    return FileConnector(events, labels, Path(options["output"]))
