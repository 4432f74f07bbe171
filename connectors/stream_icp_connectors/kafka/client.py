"""The little that the connector needs from a Kafka client library."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from stream_icp.streaming.connector import Batch, Checkpoint, Headers

Key = tuple[str, int]
"""A topic and a partition number."""

LOOKUP_SECONDS = 2.0

REFUSALS = {
    12: "a checkpoint is larger than the brokers' offset.metadata.max.bytes",
    23: "other members of the group use another assignment strategy, so choose another group",
    26: "kafka.session_timeout is outside the range that the brokers allow",
    29: "it needs permission to read the input and labels topics, to write to the output topics, and both for profiles",
    30: "it needs permission to read its consumer group",
    31: "it lacks a permission on the cluster",
    50: "kafka.transaction_timeout is longer than the brokers allow",
    53: "it needs permission to write with transactional ids that start with the name of its group",
}
"""What to tell the user, by the error codes of the Kafka protocol that no retry can mend."""
REBALANCE_ERRORS = (22, 25, 27)
"""The codes with which the group's coordinator refuses a member of an earlier generation."""
SIZE_ERRORS = (10, 18)
REBALANCED = "the group has rebalanced"
LOGIN_REFUSED = "check kafka.sasl: the user name, password or mechanism is wrong"
HANDSHAKE_FAILED = "the TLS handshake failed; check kafka.tls, and that this port speaks TLS"
NO_BROKER = "no broker answered; check the address, and whether it needs kafka.tls or kafka.sasl"


class ClientError(Exception):
    """A request failed and may succeed later. The text is free of secrets."""


class RefusedError(ClientError):
    """The cluster forbids the request, so that trying again cannot help."""


class TooLargeError(ClientError):
    """A record or a batch of records exceeds its topic's size limit."""


class Records(NamedTuple):
    """Consecutive records for one partition."""

    destination: Key
    values: Sequence[bytes | None]
    keys: Sequence[bytes | None] | None = None
    headers: Sequence[Headers] | None = None


class Layout(NamedTuple):
    partitions: int
    replicas: int
    id: str = ""
    """Tells a topic from an earlier one of its name, on brokers from Kafka 2.8 on."""


class Bounds(NamedTuple):
    """A partition's first offset, and the end of what a read_committed consumer can read."""

    start: int
    end: int


class SizeLimits(NamedTuple):
    """In bytes: the largest single message, and the largest batch of several."""

    message: int
    batch: int


@dataclass(slots=True)
class Fetched:
    """The result of one poll. `lost` applies before `gained`; a partition may be in both."""

    lost: set[Key] = field(default_factory=set)
    gained: set[Key] = field(default_factory=set)
    batches: list[Batch] = field(default_factory=list)

    def lose(self, keys: Collection[Key]) -> None:
        self.gained.difference_update(keys)
        self.lost.update(keys)


class Admin(Protocol):
    """Questions about topics. Safe to use from two threads."""

    def layouts(self, topics: Collection[str], timeout: float | None = None) -> dict[str, Layout]:
        """Of those topics that exist."""

    def create(self, name: str, layout: Layout, config: Mapping[str, str]) -> None:
        """It is no error if another worker was first."""

    def configs(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        """Of those topics whose configuration this user may read."""

    def bounds(self, keys: Collection[Key], timeout: float) -> dict[Key, Bounds]:
        """Of those partitions whose leader answers; `ClientError` when none does."""

    def log_ends(self, keys: Collection[Key], timeout: float) -> dict[Key, int]:
        """Past the records of open transactions too."""

    def offsets_at(self, keys: Collection[Key], unix_ms: int, timeout: float) -> dict[Key, int]:
        """The first offset at or after that time, of those partitions that have one."""

    def checkpoints(self, group: str, keys: Collection[Key]) -> dict[Key, Checkpoint]:
        """Those that exist, whether or not a transaction is about to move them."""

    def close(self) -> None: ...


class Reader(Protocol):
    """A member of the consumer group. Partitions change hands only inside `poll`."""

    @property
    def membership(self) -> object | None:
        """Proof of the generation that gave this member its partitions; `None` when it has none."""

    def poll(self, max_messages: int, timeout: float) -> Fetched:
        """At most one batch for each partition."""

    def committed(self, keys: Collection[Key], timeout: float) -> dict[Key, Checkpoint]:
        """The checkpoints that exist. Waits while an open transaction holds one of them."""

    def pause(self, keys: Collection[Key]) -> None: ...

    def resume_at(self, key: Key, offset: int) -> None: ...

    def position(self, key: Key) -> int | None:
        """The next offset, past any transaction markers, if known without asking a broker."""

    def commit(self, checkpoints: Mapping[Key, Checkpoint]) -> None:
        """Outside any transaction."""

    def close(self) -> None: ...


class Scanner(Protocol):
    """Reads committed records of given partitions, outside the group."""

    def assign(self, offsets: Mapping[Key, int]) -> None:
        """Read these partitions from these offsets, and no others."""

    def read(self, max_messages: int, timeout: float) -> list[Batch]: ...

    def header_values(self, name: str, timeout: float) -> list[bytes]:
        """Read on, and return only what the records hold in one header."""

    def position(self, key: Key) -> int | None:
        """As for a `Reader`."""

    def close(self) -> None: ...


class Writer(Protocol):
    """A producer. After any error it is closed and never used again. The caller bounds each call in time."""

    def begin(self) -> None: ...

    def send(self, records: Sequence[Records]) -> None: ...

    def send_checkpoints(self, checkpoints: Mapping[Key, Checkpoint], membership: object) -> None: ...

    def flush(self) -> None:
        """Return only when the brokers have acknowledged every record."""

    def commit(self) -> None: ...

    def close(self) -> None:
        """Drop whatever is not yet sent. Another thread may still be inside one of the other methods."""


class Client(Protocol):
    """One library, set up with the user's options."""

    name: str

    def admin(self) -> Admin:
        """Connect, or raise `ClientError` with the cause."""

    def reader(self, topics: Sequence[str]) -> Reader: ...

    def scanner(self) -> Scanner: ...

    def writer(
        self, transactional_id: str | None, topics: Collection[str], limits: SizeLimits, seconds: float
    ) -> Writer:
        """A producer whose transactions may last `seconds`.

        It ends the transaction that an earlier one with this id left open, and shuts that one out.
        """
