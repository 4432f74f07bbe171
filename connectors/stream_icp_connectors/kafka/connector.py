"""The connector, the same for both client libraries.

There is one way to recover, whatever went wrong with a commit: discard the producer, let its successor end the open
transaction, and read every partition again from the checkpoint that the brokers hold.
"""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Callable, Mapping

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint, Commit, CommitError, Output, Polled, Progress, Status
from stream_icp_connectors.kafka.assignment import Assignment
from stream_icp_connectors.kafka.bounded import within
from stream_icp_connectors.kafka.client import Client, ClientError, Key, Records, RefusedError, Writer
from stream_icp_connectors.kafka.monitor import Monitor
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.topics import Topics

logger = logging.getLogger(__name__)

_CLOSE_SECONDS = 3.0
_RETRY_SECONDS = 0.05
_WARNING_SECONDS = 30.0
_FIRST_ATTEMPTS = 3
_BYTES_PER_TIMEOUT = 4 << 20
_LONGEST_TRANSACTION = 900.0
"""The most that a broker allows by default."""


class KafkaConnector:
    partitioned = True

    def __init__(self, options: KafkaOptions, client: Client) -> None:
        self.scope = options.scope
        self._options = options
        self._client = client
        self._transactional_id = f"{options.group_id}.{uuid.uuid4().hex}" if options.exactly_once else None
        self._writer: Writer | None = None
        self._writer_seconds = options.transaction_timeout
        self._closers: list[Callable[[], None]] = []
        self._announced: set[int] = set()
        self._leads = False
        self._progress: Mapping[int, Progress] = {}
        self._troubled_since: float | None = None
        self._stuck = False
        try:
            self._connect()
        except BaseException:
            self.close()
            raise
        logger.info("Reading %s as %s with %s, %s.", options.topic, options.group_id, client.name, options.delivery)

    def record_limit(self, output: Output) -> int:
        return self._topics.record_limit(output)

    def poll(self, max_messages: int, timeout: float) -> Polled:
        options, assignment = self._options, self._assignment
        try:
            fetched = self._reader.poll(max_messages, min(timeout, _RETRY_SECONDS) if assignment.waiting else timeout)
            assignment.remove(fetched.lost)
            assignment.rewind(fetched.gained)
            batches = [batch for batch in fetched.batches if assignment.accept(batch)]
            started = self._recover()
        except RefusedError as error:
            raise self._refusal(error) from None
        reading = {number for topic, number in assignment.reading if topic == options.topic}
        polled = Polled(
            revoked=sorted(self._announced - reading),
            assigned={number: checkpoint for (topic, number), checkpoint in started.items() if topic == options.topic},
            labels=[batch for batch in batches if batch.source != options.topic],
            events=[batch for batch in batches if batch.source == options.topic],
        )
        self._announced = reading
        self._leads = (options.labels_topic, 0) in assignment
        self._progress = assignment.progress(options.topic, self._monitor.bounds)
        self._monitor.watch([(options.topic, number) for number in reading])
        return polled

    def commit(self, commit: Commit) -> None:
        options = self._options
        records = [
            (self._topics.destination(output, number), values) for output, number, values in commit.records if values
        ]
        checkpoints = {(options.topic, number): point for number, point in commit.events.items()}
        checkpoints |= {(options.labels_topic, number): point for number, point in commit.labels.items()}
        if not records and not checkpoints:
            return
        membership, seconds = self._reader.membership, self._time_for(records)
        abandoned = threading.Event()
        try:
            if membership is None or not checkpoints.keys() <= self._assignment.reading.keys():
                raise ClientError("this worker no longer holds the partitions")
            writer = self._writer_for(seconds)
            within(seconds, lambda: self._write(writer, records, checkpoints, membership, abandoned))
        except ClientError as error:
            abandoned.set()
            self._discard_writer()
            self._assignment.rewind(self._assignment.reading)
            if isinstance(error, RefusedError):
                raise self._refusal(error) from None
            raise CommitError(f"Kafka did not confirm a commit: {error}.") from None

    def status(self) -> Status:
        connected = self._monitor.connected and not self._stuck
        return Status(connected=connected, leads=self._leads and connected, progress=self._progress)

    def close(self) -> None:
        self._leads = False
        self._discard_writer()
        while self._closers:
            with contextlib.suppress(ClientError):
                within(_CLOSE_SECONDS, self._closers.pop())

    def _write(
        self,
        writer: Writer,
        records: Records,
        checkpoints: Mapping[Key, Checkpoint],
        membership: object,
        abandoned: threading.Event,
    ) -> None:
        """The commit path."""
        exactly_once = self._options.exactly_once
        if exactly_once:
            writer.begin()
        writer.send(records)
        if exactly_once and checkpoints:
            # The group's coordinator refuses this from a member whose partitions may have moved on.
            writer.send_checkpoints(checkpoints, membership)
        writer.flush()
        if abandoned.is_set():
            return
        if exactly_once:
            writer.commit()
        elif checkpoints:
            self._reader.commit(checkpoints)

    def _connect(self) -> None:
        options = self._options
        try:
            admin = self._client.admin()
            self._closers.append(admin.close)
            self._topics = Topics(options, admin)
        except RefusedError as error:
            raise self._refusal(error) from None
        except ClientError as error:
            raise InputError(f"Cannot use Kafka at {options.bootstrap}: {error}.") from None
        try:
            self._first_writer()
            self._reader = self._client.reader(options.inputs)
        except RefusedError as error:
            raise self._refusal(error) from None
        except ClientError as error:
            advice = ' If it has no transactions, set kafka.delivery = "at-least-once".' if options.exactly_once else ""
            raise InputError(f"Cannot start writing to Kafka at {options.bootstrap}: {error}.{advice}") from None
        self._assignment = Assignment(self._reader, admin)
        self._monitor = Monitor(admin, (options.topic, 0))
        self._closers += [self._monitor.stop, self._reader.close]

    def _recover(self) -> dict[Key, Checkpoint | None]:
        """Replace a discarded writer and start waiting partitions, as far as the cluster allows now."""
        started: dict[Key, Checkpoint | None] = {}
        if not self._monitor.connected:
            return started
        try:
            if self._writer is None:
                self._topics.refresh()
                self._writer_for(self._options.transaction_timeout)
            if self._assignment.waiting:
                self._assignment.start(started)
        except RefusedError:
            raise
        except ClientError as error:
            now = time.monotonic()
            self._troubled_since = self._troubled_since or now
            if now - self._troubled_since > _WARNING_SECONDS:
                logger.warning("Cannot resume reading yet: %s.", error)
                self._troubled_since, self._stuck = now, True
        else:
            self._troubled_since, self._stuck = None, False
        return started

    def _time_for(self, records: Records) -> float:
        """Large flags can make a commit of any size, which under one fixed time limit would fail again and again."""
        usual = self._options.transaction_timeout
        size = sum(sum(map(len, values)) for _, values in records)
        return max(usual, min(usual * (1 + size // _BYTES_PER_TIMEOUT), _LONGEST_TRANSACTION))

    def _first_writer(self) -> None:
        """A cluster creates its transaction log when first asked, which can take longer than a connection."""
        for attempts_left in reversed(range(_FIRST_ATTEMPTS)):
            try:
                self._writer_for(self._options.transaction_timeout)
                return
            except ClientError as error:
                if isinstance(error, RefusedError) or not attempts_left:
                    raise

    def _writer_for(self, seconds: float) -> Writer:
        if seconds != self._writer_seconds:
            self._discard_writer()
        if self._writer is None:
            outputs, limits = self._topics.outputs.values(), self._topics.size_limits
            self._writer = self._client.writer(self._transactional_id, outputs, limits, seconds)
            self._writer_seconds = seconds
        return self._writer

    def _discard_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with contextlib.suppress(ClientError):
                within(_CLOSE_SECONDS, writer.close)

    def _refusal(self, error: RefusedError) -> InputError:
        return InputError(f"Kafka at {self._options.bootstrap} refused this worker: {error}.")
