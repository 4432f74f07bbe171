"""The connector, the same for both client libraries.

There is one way to recover, whatever went wrong with a commit: discard the producer, let its successor end the open
transaction, and read every partition again from the checkpoint that the brokers hold.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Batch, Commit, CommitError, Output, Polled, Progress, Status
from stream_icp_connectors.kafka.assignment import Assignment
from stream_icp_connectors.kafka.bounded import CLOSE_SECONDS, within
from stream_icp_connectors.kafka.changelog import Changelog
from stream_icp_connectors.kafka.client import Client, ClientError, Key, Layout, Records, RefusedError
from stream_icp_connectors.kafka.committer import Committer
from stream_icp_connectors.kafka.monitor import Monitor
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.records import Addresser
from stream_icp_connectors.kafka.recovery import RETRY_SECONDS, Recovery
from stream_icp_connectors.kafka.starts import Starts, signature
from stream_icp_connectors.kafka.topics import Topics

logger = logging.getLogger(__name__)

_SAME_TOPIC_SECONDS = 0.1
"""Too short to delete a topic, create it, fill it and fetch from it."""


class KafkaConnector:
    partitioned = True

    def __init__(self, options: KafkaOptions, client: Client) -> None:
        self.scope = options.scope
        self._options, self._client = options, client
        self._closers: list[Callable[[], None]] = []
        self._assignment: Assignment | None = None
        self._announced: set[int] = set()
        self._leads = False
        self._progress: Mapping[int, Progress] = {}
        self._done: Mapping[Key, tuple[int, int]] = {}
        try:
            self._connect()
        except BaseException:
            self.close()
            raise
        logger.info("Reading %s as %s with %s, %s.", options.topic, options.group_id, client.name, options.delivery)

    @property
    def partitions(self) -> list[int]:
        """The event partitions that polls have given the worker, and not taken back."""
        return sorted(self._announced)

    def record_limit(self, output: Output) -> int:
        return self._topics.record_limit(output)

    def keep_profiles(self) -> int:
        options = self._options
        with self._fatal("Cannot keep profiles in Kafka"):
            layout = self._topics.add_changelog()
        changelog = self._recovery.changelog = Changelog(options.changelog_topic, layout, self._client, self._admin)
        self._closers.append(changelog.close)
        self._committer.discard()
        if self._assignment:
            self._assignment.rewind(self._assignment.events())
        if not options.exactly_once:
            logger.warning("Without transactions, a crash can count a window's events twice in their profiles.")
        return layout.partitions

    def poll(self, max_messages: int, timeout: float) -> Polled:
        try:
            polled = self._poll(max_messages, timeout)
        except RefusedError as error:
            raise self._refusal(error) from None
        assignment = self._assignment
        self._leads = assignment is not None and (self._options.labels_topic, 0) in assignment
        self._progress = assignment.progress() if assignment else {}
        self._note_done()
        return polled

    def defer(self, batch: Batch, seconds: float) -> None:
        if self._assignment:
            self._assignment.defer(batch, seconds)

    def commit(self, commit: Commit) -> None:
        records = [self._address(output, number, values) for output, number, values in commit.records if values]
        try:
            if self._assignment is None or self._input_replaced(math.inf) or not self._commit(commit, records):
                # The topic is gone, and its offsets with it. Its events cannot be read again, so keep their outputs.
                self._committer.commit(records, {}, None)
        except RefusedError as error:
            raise self._refusal(error) from None
        except ClientError as error:
            if self._assignment:
                self._assignment.rewind(self._assignment.reading | self._assignment.located)
            cause = ", ".join(self._missing()) or error
            raise CommitError(f"Kafka did not confirm a commit: {cause}.") from None

    def status(self) -> Status:
        monitor, changelog = self._monitor, self._recovery.changelog
        bounds, problems = monitor.bounds, self._missing() or self._recovery.problems
        if changelog and changelog.restoring:
            problems = [*problems, "restoring profiles"]
        lag = sum(
            max(0, end - done, bounds[key].end - done if key in bounds else 0)
            for key, (done, end) in self._done.items()
        )
        leads = self._leads and monitor.connected and not self._recovery.problems
        group = monitor.others, monitor.checkpoints, monitor.behind
        return Status(monitor.connected, leads, self._progress, lag, problems, *group)

    def close(self) -> None:
        self._leads = False
        self._leave()
        while self._closers:
            with contextlib.suppress(ClientError):
                within(CLOSE_SECONDS, self._closers.pop())

    def _connect(self) -> None:
        options, client = self._options, self._client
        with self._fatal("Cannot use Kafka"):
            self._admin = client.admin()
            self._closers.append(self._admin.close)
            self._topics = Topics(options, self._admin)
        self._addresser = Addresser(self._topics)
        self._committer = Committer(options, client, self._topics, lambda: self._input_replaced(0))
        self._closers.append(self._committer.discard)
        advice = ' If it has no transactions, set kafka.delivery = "at-least-once".' if options.exactly_once else ""
        with self._fatal("Cannot start writing to Kafka", advice):
            self._committer.connect()
            self._join(self._topics.input)
        self._monitor = Monitor(self._admin, options, self._topics)
        self._closers.append(self._monitor.stop)
        self._starts = Starts(options, client, self._admin)
        self._recovery = Recovery(options, self._admin, self._committer, self._starts)

    def _join(self, layout: Layout) -> None:
        self._assignment = Assignment(self._client.reader(self._options.inputs), self._admin, self._options.topic)
        self._input_id = layout.id

    def _leave(self) -> None:
        assignment, self._assignment = self._assignment, None
        if assignment:
            with contextlib.suppress(ClientError):
                within(CLOSE_SECONDS, assignment.reader.close)

    def _poll(self, max_messages: int, timeout: float) -> Polled:
        topic, monitor, polled = self._options.topic, self._monitor, Polled()
        if (assignment := self._assignment) is None:
            return self._await_input(timeout)
        assignment.steer()
        fetched = assignment.reader.poll(max_messages, self._recovery.patience(assignment, timeout))
        suspect = fetched.lost or any(map(assignment.goes_back, fetched.batches))
        if self._input_replaced(0 if suspect else _SAME_TOPIC_SECONDS if fetched.batches else math.inf):
            return self._give_up_input()
        if assignment.stuck:
            logger.warning(
                "%s does not read the partitions it was given, so it joins the group anew.", self._client.name
            )
            self._leave()
            return self._await_input(timeout)
        self._check_topics(assignment)
        assignment.remove(fetched.lost)
        assignment.rewind(fetched.gained)
        for batch in filter(assignment.accept, fetched.batches):
            (polled.events if batch.source == topic else polled.labels).append(batch)
        if monitor.connected:
            self._recovery.advance(assignment, polled, 0 if fetched.batches else min(timeout, RETRY_SECONDS))
        assignment.follow(monitor.bounds)
        polled.skipped = assignment.skipped(monitor.connected)
        held = {number for source, number in assignment.reading.keys() | assignment.located.keys() if source == topic}
        polled.revoked = sorted((self._announced - held) | self._announced.intersection(polled.restoring))
        self._announced = held
        return polled

    def _commit(self, commit: Commit, records: list[Records]) -> bool:
        """Return false, having written nothing, if the input topic turns out to be gone."""
        options, assignment, changelog = self._options, self._assignment, self._recovery.changelog
        checkpoints = {(options.topic, number): point for number, point in commit.events.items()}
        checkpoints |= {(options.labels_topic, number): point for number, point in commit.labels.items()}
        if assignment is None or not checkpoints.keys() <= assignment.reading.keys():
            raise ClientError("this worker no longer holds the partitions")
        if changelog:
            checkpoints |= {(options.topic, n): changelog.with_note(n, point) for n, point in commit.events.items()}
            records = records + [
                Records((changelog.name, n), values, keys) for n, keys, values in commit.profiles if keys
            ]
        try:
            if records or checkpoints:
                self._committer.commit(records, checkpoints, assignment.reader)
        except ClientError:
            if self._committer.in_doubt or not self._input_replaced(0):
                raise
            return False
        assignment.committed(checkpoints)
        self._note_done()
        return True

    def _address(self, output: Output, number: int, values: Sequence[bytes]) -> Records:
        records = self._addresser.address(output, number, values)
        if output is Output.WINDOWS:
            return records._replace(headers=[signature(self.scope, self._input_id, number)] * len(values))
        return records

    def _input_replaced(self, max_age: float) -> bool:
        layout = self._monitor.input(max_age)
        return layout is None or layout.id != self._input_id

    def _give_up_input(self) -> Polled:
        """Have the open windows judged now. The reader goes, with all it fetched from and knew of the old topic."""
        logger.warning("The topic %s was deleted. Its open windows are judged as they are.", self._options.topic)
        reading = self._assignment.reading if self._assignment else {}
        numbers = [number for number in self._announced if (self._options.topic, number) in reading]
        self._leave()
        return Polled(assigned=dict.fromkeys(numbers), restarted=dict.fromkeys(numbers, "deleted"))

    def _await_input(self, timeout: float) -> Polled:
        polled, self._announced = Polled(revoked=self.partitions), set()
        if layout := self._monitor.input():
            self._starts.saw_replacement |= layout.id != self._input_id
            try:
                self._join(layout)
                return polled
            except RefusedError:
                raise
            except ClientError as error:
                logger.debug("Cannot join the group yet: %s.", error)
        time.sleep(timeout)
        return polled

    def _check_topics(self, assignment: Assignment) -> None:
        layouts, labels = self._monitor.layouts, self._options.labels_topic
        if (changelog := self._recovery.changelog) and (layout := self._monitor.input()):
            self._topics.require_copartitioned(layout, changelog.layout)
            changelog.require_same(layouts.get(changelog.name, changelog.layout).id)
        if labels in layouts and self._topics.labels_replaced(layouts[labels]):
            logger.warning("The topic %s was created anew, so it is read from its beginning.", labels)
            assignment.rewind([key for key in assignment.reading if key[0] == labels])

    def _note_done(self) -> None:
        cursors = self._assignment.events() if self._assignment else {}
        self._done = {key: (cursor.done, max(cursor.end, cursor.position)) for key, cursor in cursors.items()}
        self._monitor.watch(cursors)

    def _missing(self) -> list[str]:
        return [f"the topic {name} does not exist" for name in self._monitor.missing]

    @contextlib.contextmanager
    def _fatal(self, what: str, advice: str = "") -> Iterator[None]:
        try:
            yield
        except RefusedError as error:
            raise self._refusal(error) from None
        except ClientError as error:
            raise InputError(f"{what} at {self._options.bootstrap}: {error}.{advice}") from None

    def _refusal(self, error: RefusedError) -> InputError:
        return InputError(f"Kafka at {self._options.bootstrap} refused this worker: {error}.")
