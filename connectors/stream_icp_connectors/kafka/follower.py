"""Read along with a group: its checkpoints, its profiles and its topic. It joins nothing and writes nothing."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from stream_icp.errors import InputError, StreamICPError
from stream_icp.streaming.connector import Checkpoint, Output, Polled, ProfileChanges
from stream_icp.throttle import Throttle
from stream_icp_connectors.kafka.bounded import CLOSE_SECONDS, within
from stream_icp_connectors.kafka.changelog import read_note, without_note
from stream_icp_connectors.kafka.client import LOOKUP_SECONDS, Client, ClientError, Key, RefusedError, Scanner
from stream_icp_connectors.kafka.credentials import Credentials
from stream_icp_connectors.kafka.live_restore import LiveRestore
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.rotation import secret_files, secrets_fingerprint

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 0.2
_CHECK_SECONDS = 5.0
"""Between two checks of the secrets' files, and that the topic is still the same."""
_NO_OFFSET = "none"
"""The metadata of the checkpoint that stands in for one that the group lacks."""


class _Goal(NamedTuple):
    """Where the partitions ended at some time."""

    at: float
    ends: Mapping[Key, int]


class KafkaFollower:
    """A partition that the group has yet to begin is followed from its first event, as the group would read it."""

    def __init__(self, options: KafkaOptions, choose_client: Callable[[Credentials], Client]) -> None:
        self.scope = options.scope
        self.checkpoints: Mapping[int, Checkpoint | None] = {}
        self.complete_at: float | None = None
        self._options, self._choose_client = options, choose_client
        self._keeps_profiles = False
        self._restore: LiveRestore | None = None
        self._scanner: Scanner | None = None
        self._seen: dict[int, Checkpoint] = {}
        """The checkpoints at the last look, as Kafka has them."""
        self._positions: dict[Key, int] = {}
        """In the topic and the changelog, once the profiles are restored."""
        self._goal: _Goal | None = None
        self._next_look = self._next_check = 0.0
        self._warnings = Throttle()
        try:
            self._connect(None)
            layout = self._admin.layouts([options.topic]).get(options.topic)
        except ClientError as error:
            raise InputError(f"Cannot use Kafka at {options.bootstrap}: {error}.") from None
        if layout is None:
            self.close()
            raise InputError(f"The topic {options.topic} does not exist at {options.bootstrap}.")
        self._layout = layout
        logger.info("Following the group %s on %s with %s.", options.group_id, options.topic, self._client.name)

    def keep_profiles(self) -> int:
        self._keeps_profiles = True
        return self._layout.partitions

    def poll(self, max_messages: int, timeout: float) -> Polled:
        now = time.monotonic()
        try:
            if now >= self._next_look:
                try:
                    self._check(now)
                    return self._look(now)
                finally:  # however long it took, events get their turn
                    self._next_look = time.monotonic() + _LOOK_SECONDS
            if self._restore:
                return self._go_on_restoring(self._restore, timeout)
            if self._positions:
                return self._read_on(max_messages, timeout)
        except RefusedError as error:
            if secrets_fingerprint(secret_files(self._options)) == self._fingerprint:
                raise InputError(f"Kafka at {self._options.bootstrap} refused this replica: {error}.") from None
        except ClientError as error:
            if self._warnings.admits(now):
                logger.warning("Cannot follow the group just now, and still trying: %s.", error)
        time.sleep(timeout)
        return Polled()

    def close(self) -> None:
        self._stop_reading()
        with suppress(ClientError):
            within(CLOSE_SECONDS, self._admin.close)

    def _connect(self, in_use: Credentials | None) -> None:
        fingerprint = secrets_fingerprint(secret_files(self._options))
        credentials = Credentials(self._options, in_use)
        client = self._choose_client(credentials)
        self._admin = client.admin()
        self._client, self._credentials, self._fingerprint = client, credentials, fingerprint

    def _check(self, now: float) -> None:
        if now >= self._next_check:
            self._next_check = now + _CHECK_SECONDS
            self._renew_secrets()
            self._check_topic()

    def _renew_secrets(self) -> None:
        """Move to new secrets once the brokers accept them. A restore that is under way ends with the old ones."""
        if self._restore or secrets_fingerprint(secret_files(self._options)) == self._fingerprint:
            return
        earlier = self._admin
        try:
            self._connect(self._credentials)
        except (InputError, ClientError) as error:
            if self._warnings.admits(time.monotonic(), "secrets"):
                logger.warning("Secrets for Kafka have changed, and do not work yet; still trying. %s", error)
            return
        self._stop_reading()
        with suppress(ClientError):
            within(CLOSE_SECONDS, earlier.close)

    def _check_topic(self) -> None:
        topic, known = self._options.topic, self._layout
        layout = self._admin.layouts([topic], LOOKUP_SECONDS).get(topic, known)
        if self._keeps_profiles and (layout.id, layout.partitions) != (known.id, known.partitions):
            raise StreamICPError(f"The topic {topic} was created anew, or has more partitions: restart this replica.")
        self._layout = layout

    def _look(self, now: float) -> Polled:
        """Read the checkpoints and the topic's ends. Begin to restore, at first and when the group starts over."""
        options, keys = self._options, [(self._options.topic, number) for number in range(self._layout.partitions)]
        found = self._admin.checkpoints(options.group_id, keys)
        if len(bounds := self._admin.bounds(keys, LOOKUP_SECONDS)) < len(keys):
            raise ClientError("a partition has no leader")
        if not found:
            self._require_first_deployment(now)
        self.checkpoints = {key[1]: without_note(found[key]) if key in found else None for key in keys}
        if not self._keeps_profiles:
            self.complete_at = now
            return Polled()
        self._goal = self._goal or _Goal(now, {key: each.end for key, each in bounds.items()})
        seen = {key[1]: Checkpoint(bounds[key].start, _NO_OFFSET) for key in keys}
        seen |= self._seen | {number: each for (_, number), each in found.items()}  # a stopped group's offsets expire
        begins = not self._seen or any(_starts_over(self._seen[number], each) for number, each in seen.items())
        if begins:
            self._stop_reading()
            self._seen, self._positions = {}, {}
            self._restore = LiveRestore(options, self._client, self._admin, seen)
        self._seen = seen
        for number, checkpoint in seen.items() if self._positions else ():
            if (note := read_note(checkpoint)) and (key := (options.changelog_topic, number)) not in self._positions:
                self._positions[key] = note[1]  # a new group has begun to write profiles
                self._stop_reading()
        return Polled(restoring=list(seen) if begins else [])

    def _require_first_deployment(self, now: float) -> None:
        """With a wrong --group, a replica would answer without the real one's profiles, thresholds and blocks."""
        problem = f"the group {self._options.group_id} has no offsets: start its workers, or check --group"
        try:
            is_first = not self._admin.layouts([self._options.outputs[Output.SCORES]], LOOKUP_SECONDS)
        except RefusedError:
            is_first = False
        if not is_first:
            raise ClientError(problem)
        if self._warnings.admits(now, "first"):
            logger.warning("No worker has screened this topic yet, and %s.", problem)

    def _go_on_restoring(self, restore: LiveRestore, timeout: float) -> Polled:
        if not restore.done:
            return Polled(profiles=restore.read(timeout))
        self._stop_reading()
        self._positions = {(self._options.topic, number): each.offset for number, each in restore.checkpoints.items()}
        self._positions |= {(self._options.changelog_topic, number): end for number, end in restore.ends.items()}
        self._goal = None
        return Polled(assigned={number: without_note(each) for number, each in restore.checkpoints.items()})

    def _read_on(self, max_messages: int, timeout: float) -> Polled:
        positions, polled = self._positions, Polled()
        if (scanner := self._scanner) is None:
            scanner = self._scanner = self._client.scanner()
            try:
                scanner.assign(positions)
            except ClientError:
                self._stop_reading()
                raise
        for batch in scanner.read(max_messages, timeout):
            positions[batch.source, batch.partition] = batch.offsets[-1] + 1
            if batch.source == self._options.topic:
                polled.events.append(batch)
            else:
                polled.profiles.append(ProfileChanges(batch.partition, batch.keys, batch.values))  # type: ignore[arg-type]
        goal = self._goal
        if goal and all(positions[key] >= end or (scanner.position(key) or 0) >= end for key, end in goal.ends.items()):
            self.complete_at, self._goal = goal.at, None
        return polled

    def _stop_reading(self) -> None:
        if reader := self._restore or self._scanner:
            with suppress(ClientError):
                within(CLOSE_SECONDS, reader.close)
        self._restore = self._scanner = None


def _starts_over(earlier: Checkpoint, later: Checkpoint) -> bool:
    """Whether profiles that were counted from the earlier checkpoint on are no longer the group's."""
    if read_note(earlier):
        return read_note(later) != read_note(earlier)
    if read_note(later):  # its first commit; unless it began, unseen, at some other offset
        return earlier.metadata == _NO_OFFSET
    return later.offset != earlier.offset
