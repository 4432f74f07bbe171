"""What the processor asks of a transport.

The processor calls `poll`, works on what came, and calls `commit` before it polls again, all from one thread.
So no uncommitted work exists while a connector is inside `poll`, which is where partitions may change hands.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from importlib.metadata import entry_points
from typing import Any, NamedTuple, Protocol

from stream_icp.errors import InputError, StreamICPError
from stream_icp.inputs.rejection import Origin

__all__ = [
    "Batch",
    "Checkpoint",
    "Commit",
    "CommitError",
    "Connector",
    "KeyedRecords",
    "Origin",
    "Output",
    "Polled",
    "ProfileChanges",
    "Progress",
    "Status",
]


class Output(StrEnum):
    """The four outputs; the value is the topic suffix and the file stem."""

    SCORES = "scores"
    FLAGS = "flags"
    WINDOWS = "windows"
    DEAD_LETTERS = "dead-letters"


Headers = Sequence[tuple[str, bytes]]


class Checkpoint(NamedTuple):
    """Where to read a partition from after a restart, and text that must come back with that offset."""

    offset: int
    metadata: str = ""


@dataclass(slots=True)
class Batch:
    """Consecutive messages of one partition. Offsets rise and may have gaps; a `None` value is a tombstone."""

    source: str
    partition: int
    offsets: list[int]
    values: list[bytes | None]
    origins: Sequence[Origin] | None = None
    sent_at: float | None = None
    """When the first message was sent, in Unix time, if the transport knows."""
    keys: list[bytes | None] | None = None
    """Each message's key, if the transport has keys."""
    headers: list[Headers] | None = None
    """Each message's trace headers, if any message has some."""

    def part(self, start: int, stop: int | None = None) -> "Batch":
        """The messages in a slice."""
        if start == 0 and stop == len(self.offsets):
            return self
        part = slice(start, stop)
        return replace(
            self,
            offsets=self.offsets[part],
            values=self.values[part],
            origins=self.origins and self.origins[part],
            keys=self.keys and self.keys[part],
            headers=self.headers and self.headers[part],
        )

    def take(self, indices: Sequence[int]) -> "Batch":
        """The messages at some indices."""
        columns = {name: getattr(self, name) for name in ("offsets", "values", "origins", "keys", "headers")}
        picked: dict[str, Any] = {name: each and [each[index] for index in indices] for name, each in columns.items()}
        return replace(self, **picked)


class KeyedRecords(list[bytes]):
    """Records, with the key and the trace headers of the message that each came from."""

    def __init__(
        self, records: Iterable[bytes], keys: Sequence[bytes | None] | None, headers: Sequence[Headers] | None
    ) -> None:
        super().__init__(records)
        self.keys, self.headers = keys, headers


class ProfileChanges(NamedTuple):
    """Consecutive records of one partition's changelog. The last value of a key counts, and `None` deletes it."""

    partition: int
    keys: list[bytes]
    values: list[bytes | None]


@dataclass(slots=True)
class Polled:
    """The result of one poll. The processor applies all news of partitions first, then labels, then events."""

    revoked: list[int] = field(default_factory=list)
    """Event partitions that are no longer this worker's."""
    assigned: dict[int, Checkpoint | None] = field(default_factory=dict)
    """Event partitions that are now read from their last checkpoint (`None`: there is none), whether new or rewound."""
    labels: list[Batch] = field(default_factory=list)
    events: list[Batch] = field(default_factory=list)
    """At most one batch for each partition."""
    exhausted: bool = False
    """The input has ended for good."""
    restoring: list[int] = field(default_factory=list)
    """Event partitions whose changelog is now read from its start. Each is `assigned` once all of it has come."""
    profiles: list[ProfileChanges] = field(default_factory=list)
    skipped: dict[int, int] = field(default_factory=dict)
    """For each event partition, how many offsets were deleted before anyone had screened them."""
    restarted: dict[int, str] = field(default_factory=dict)
    """Partitions in `assigned` whose offsets may repeat an earlier run's, with a word that tells the runs apart."""


@dataclass(slots=True)
class Commit:
    """What one step produced: all of it takes effect, or none."""

    records: list[tuple[Output, int, Sequence[bytes]]] = field(default_factory=list)
    """The output, the input partition that they came from, and JSON records in order."""
    events: dict[int, Checkpoint] = field(default_factory=dict)
    labels: dict[int, Checkpoint] = field(default_factory=dict)
    profiles: list[ProfileChanges] = field(default_factory=list)


class Progress(NamedTuple):
    """The next offset that `poll` will look at in a partition, and the partition's readable end."""

    position: int
    end: int


@dataclass(frozen=True, slots=True)
class Status:
    """A connector's latest knowledge of itself."""

    connected: bool = True
    leads: bool = True
    """Whether this worker is the one of its group that starts refits."""
    progress: Mapping[int, Progress] = field(default_factory=dict)
    lag: int | None = None
    """Offsets of this worker's event partitions whose outputs are not committed. `None` leaves it to `progress`."""
    problems: Sequence[str] = ()
    """Anything else that keeps the worker from being ready, each as a phrase: "restoring profiles"."""
    others: Mapping[int, Checkpoint] = field(default_factory=dict)
    """Recent checkpoints of the event partitions that other workers read."""
    checkpoints: Mapping[int, Checkpoint] = field(default_factory=dict)
    """The last known checkpoint of each event partition, however old. From these, a group shares one threshold."""
    behind: Collection[int] = ()
    """The group's partitions that have events after their checkpoint. Their share of a budget waits for them."""


class CommitError(StreamICPError):
    """A commit did not take effect, or may not have.

    The connector stays usable: it delivers no further message of a partition until it has reported that partition
    in `Polled.assigned`, with the checkpoint that really is the last one.
    """


class Connector(Protocol):
    """A source of events and labels, and a sink for the four outputs.

    Two more methods are optional.

    `keep_profiles() -> int` is called before the first poll when the model has profiles, and returns the number of
    event partitions. From then on the connector stores `Commit.profiles`, and gives them back before it reports a
    partition as assigned. A connector with a `scope` and without this method cannot serve such a model.

    `defer(batch, seconds)` hands back a batch of the latest poll that cannot be worked on yet. Its partition delivers
    nothing for that long, and then goes on from the batch's first offset. Without it, such batches wait in memory.
    """

    @property
    def scope(self) -> str | None:
        """A name for the checkpoints (say, group and topic), or `None` when they do not outlive the process."""

    @property
    def partitioned(self) -> bool:
        """Whether a position is `"partition:offset"` rather than a bare offset."""

    def record_limit(self, output: Output) -> int | None:
        """The size in bytes of the largest record that `output` takes, beside its key and headers."""

    def poll(self, max_messages: int, timeout: float) -> Polled:
        """Return what is ready, waiting up to `timeout` seconds only when nothing is."""

    def commit(self, commit: Commit) -> None:
        """Write the records and move the checkpoints, or raise `CommitError`; either within a bounded time."""

    def status(self) -> Status:
        """Answer at once, from any thread, even while `commit` waits for a broker."""

    def close(self) -> None:
        """Release everything, within a bounded time."""


def open_connector(name: str, options: Mapping[str, Any]) -> Connector:
    """Open the connector registered as `name` in the entry-point group `stream_icp.connectors`."""
    installed = entry_points(group="stream_icp.connectors")
    if name not in installed.names:
        raise InputError(f"No connector is named {name!r}; installed: {', '.join(sorted(installed.names))}.")
    factory: Callable[[Mapping[str, Any]], Connector] = installed[name].load()
    return factory(options)
