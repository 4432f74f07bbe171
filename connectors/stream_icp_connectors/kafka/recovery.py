"""Brings partitions that were assigned or rewound to their checkpoints, a little in each poll."""

import logging
import time
from collections.abc import Sequence

from stream_icp.streaming.connector import Checkpoint, Polled
from stream_icp_connectors.kafka.assignment import Assignment
from stream_icp_connectors.kafka.changelog import Changelog, without_note
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Admin, Bounds, ClientError, Key, RefusedError
from stream_icp_connectors.kafka.committer import Committer
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.starts import Starts, start_word

logger = logging.getLogger(__name__)

RETRY_SECONDS = 0.05
_WARNING_SECONDS = 30.0


class Recovery:
    def __init__(self, options: KafkaOptions, admin: Admin, committer: Committer, starts: Starts) -> None:
        self._topic, self._admin, self._committer, self._starts = options.topic, admin, committer, starts
        self._labels_offset = options.labels_offset
        self._troubled_since: float | None = None
        self.changelog: Changelog | None = None
        self.problems: Sequence[str] = ()

    def patience(self, assignment: Assignment, timeout: float) -> float:
        """How long the reader may wait without holding recovery up."""
        if self.changelog and self.changelog.restoring and not self._troubled_since:
            return 0
        return min(timeout, RETRY_SECONDS) if assignment.waiting or assignment.located else timeout

    def advance(self, assignment: Assignment, polled: Polled, timeout: float) -> None:
        """Get as far as the cluster allows now, and note it in `polled`."""
        try:
            self._committer.recover()
            try:
                self._locate(assignment, polled)
            finally:  # a partition that cannot be located must not hold up the others
                self._release(assignment, polled, timeout)
            if overtaken := assignment.overtaken():
                self._committer.commit([], overtaken, assignment.reader)
                assignment.committed(overtaken)
        except RefusedError:
            raise
        except ClientError as error:
            now = time.monotonic()
            self._troubled_since = self._troubled_since or now
            if now - self._troubled_since > _WARNING_SECONDS:
                logger.warning("Cannot resume reading yet: %s.", error)
                self._troubled_since, self.problems = now, [f"cannot resume reading: {error}"]
        else:
            self._troubled_since, self.problems = None, ()

    def _locate(self, assignment: Assignment, polled: Polled) -> None:
        if not assignment.waiting:
            return
        checkpoints = self._checkpoints(assignment)
        keys = [key for key in assignment.waiting if key in checkpoints or key[0] != self._topic]
        bounds = self._admin.bounds(keys, LOOKUP_SECONDS) if keys else {}
        events = {key[1]: checkpoints[key] for key in bounds if key[0] == self._topic}
        if self.changelog and events:
            self.changelog.begin(events)
            polled.restoring += events
        for key, known in bounds.items():
            if key[0] == self._topic:
                assignment.locate(key, checkpoints.get(key), known)
            else:
                self._locate_labels(assignment, key, checkpoints.get(key), known)
        if events:
            self._starts.saw_replacement = False

    def _locate_labels(self, assignment: Assignment, key: Key, checkpoint: Checkpoint | None, bounds: Bounds) -> None:
        """Labels that the group has read and the store lacks, as after a restore, are read again."""
        committed = checkpoint.offset if checkpoint else 0
        offset = self._labels_offset(key[1], committed) if self._labels_offset else committed
        if offset is None:  # the partition waits for the next poll
            return
        if offset < committed:
            logger.warning(
                "The store lacks the labels of %s:%d from offset %d on, so they are read again.", *key, offset
            )
        assignment.locate(key, Checkpoint(offset) if offset < committed else checkpoint, bounds)

    def _checkpoints(self, assignment: Assignment) -> dict[Key, Checkpoint]:
        """A start is committed before anything is read: after a kill, `latest` would have moved on."""
        try:
            found = assignment.reader.committed(assignment.waiting, LOOKUP_SECONDS)
        except RefusedError:
            raise
        except ClientError as error:
            raise ClientError(f"an unfinished transaction may hold the group's offsets ({error})") from None
        missing = {number for topic, number in assignment.waiting - found.keys() if topic == self._topic}
        if missing and (starts := self._starts.choose(assignment.reader, missing)):
            self._committer.commit([], starts, assignment.reader)
            found |= starts
        return found

    def _release(self, assignment: Assignment, polled: Polled, timeout: float) -> None:
        if changelog := self.changelog:
            changelog.keep_only([number for topic, number in assignment.located if topic == self._topic])
            polled.profiles += changelog.read(timeout)
        for topic, number in list(assignment.located):
            if topic != self._topic:
                assignment.release((topic, number))
            elif not (changelog and number in changelog.restoring) and (last := assignment.release((topic, number))):
                checkpoint = without_note(last)
                word = start_word(checkpoint)
                polled.assigned[number] = checkpoint if word is None else None
                if word:  # the processor commits a new run at once, and must not take it to begin at 0
                    polled.assigned[number], polled.restarted[number] = Checkpoint(checkpoint.offset), word
