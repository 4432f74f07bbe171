"""What a replica asks of a transport: to read along with a group, without joining it and without writing."""

from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from typing import Any, Protocol

from stream_icp.streaming.connector import Checkpoint, Polled


class Follower(Protocol):
    """Used from one thread. `scope`, `keep_profiles` and `close` are those of a connector."""

    @property
    def scope(self) -> str: ...

    @property
    def checkpoints(self) -> Mapping[int, Checkpoint | None]:
        """The group's last known checkpoint for each partition of the topic."""

    @property
    def complete_at(self) -> float | None:
        """The latest time, by `time.monotonic`, whose checkpoints and events polls are known to have given."""

    def keep_profiles(self) -> int: ...

    def poll(self, max_messages: int, timeout: float) -> Polled:
        """Nothing, unless profiles are kept.

        Then all partitions are `restoring`, their `profiles` come, all are `assigned` at the checkpoints that those
        profiles belong to. Then `events` follow, and the changelog's later records as `profiles`. It begins again if
        the group does.
        """

    def close(self) -> None: ...


def open_follower(options: Mapping[str, Any]) -> Follower:
    """Follow a group in Kafka, which this package knows only by an entry point."""
    factory: Callable[[Mapping[str, Any]], Follower] = entry_points(group="stream_icp.followers")["kafka"].load()
    return factory(options)
