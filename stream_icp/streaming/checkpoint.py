"""The metadata committed with a partition's offset. It is a stored format.

Format 1 holds an open window. Format 2 adds what `online`, profiles and a recreated topic need, and is written only
when one of them is in use, so that other groups can be upgraded one worker at a time. Released workers pass over the
`tally`, `alarms`, `without_amounts`, `first_time` and `rebuilt_at`, so those need no format of their own.
"""

import msgspec
from msgspec.structs import replace

from stream_icp.conformal.online import OnlineState
from stream_icp.errors import InputError
from stream_icp.features.unobserved import Beginning
from stream_icp.screening.tally import GroupTally, PartitionTally
from stream_icp.screening.terms import OnlineProgress
from stream_icp.streaming.connector import Checkpoint

FORMAT = 2


class _Header(msgspec.Struct):
    stream_icp: int


class AlarmState(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a worker's alarms say, for the leader to steer learning by."""

    drifted: int = 0
    """For how many events in a row the drift alarm has been up under the active version."""
    feed_is_broken: bool = False

    def has_eased_since(self, earlier: "AlarmState") -> bool:
        """Whether an alarm has ended, or begun to count again.

        >>> [AlarmState(drifted).has_eased_since(AlarmState(2_000)) for drifted in (0, 2_000, 2_500)]
        [True, False, False]
        """
        return self.drifted < earlier.drifted or (earlier.feed_is_broken and not self.feed_is_broken)


CALM = AlarmState()


class PartitionState(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Enough to go on from the offset. With a window open, that is the offset of its first event."""

    stream_icp: int
    emitted: int = 0
    """Every message before this offset has its score or dead letter. It is 0 when no window is open."""
    size: int = -1
    opened: float = -1.0
    model: int = 0
    digest: str = ""
    """The start of the version's digest, which tells it from the same number in another store."""
    labels: int = 0
    """The snapshot of labels that the window's reports come from."""
    decided: OnlineProgress | None = None
    online: OnlineState | None = None
    """The accounts from which an earlier release began its open window."""
    without_amounts: tuple[tuple[int, int], ...] = ()
    """The first and last offset of each run of the window's events whose amounts were broken."""
    first_time: float | None = None
    """Under `online`, that of the window's first event, by which a replica knows an event that is too late for it."""

    tally: PartitionTally | None = None
    """As it was at the offset."""
    partitions: int = 0
    """Of the topic, when profiles are kept."""
    logged: bool = False
    """Whether the changelog holds profiles."""
    beginning: Beginning | None = None
    """How the profiles took over from history's. A group that an earlier release started has none."""
    rebuilt_at: float = 0.0
    """Says which discarded events the profiles in the changelog are rid of."""
    run: str = ""
    """Tells windows from those that had the same offsets before the topic was created again."""
    alarms: AlarmState = CALM
    """Of the worker that committed it."""

    def tell(self, group: GroupTally, partition: int) -> None:
        """Put what the partition has counted and spent into its group's tally."""
        group.tallies[partition] = self.tally or PartitionTally()
        group.in_open_windows[partition] = self.decided.days_of_budget if self.decided else 0.0

    def at(self, offset: int) -> Checkpoint:
        """The checkpoint to commit."""
        newer = self.labels or self.decided or self.tally or self.partitions or self.run
        if not (newer or self.emitted or self.alarms != CALM):
            return Checkpoint(offset)
        return Checkpoint(offset, msgspec.json.encode(replace(self, stream_icp=FORMAT if newer else 1)).decode())


FRESH = PartitionState(stream_icp=FORMAT)


def read_state(checkpoint: Checkpoint | None) -> PartitionState:
    """What a checkpoint says. Metadata that another program wrote says nothing."""
    if checkpoint is None:
        return FRESH
    try:
        written = msgspec.json.decode(checkpoint.metadata, type=_Header).stream_icp
        if written > FORMAT:
            raise InputError(
                f"The group's offsets have format {written}, and this stream-icp reads up to {FORMAT}; upgrade it."
            )
        state = msgspec.json.decode(checkpoint.metadata, type=PartitionState)
    except msgspec.DecodeError:
        return FRESH
    # An operator who moves the offset past the window means to skip it.
    return state if checkpoint.offset < state.emitted else without_window(state)


def read_open_window(checkpoint: Checkpoint | None) -> PartitionState | None:
    """The state of a checkpoint that left a window open."""
    state = read_state(checkpoint)
    return state if state.emitted else None


def without_window(state: PartitionState) -> PartitionState:
    """What is carried from one window to the next."""
    kept = ("tally", "partitions", "logged", "beginning", "rebuilt_at", "run", "alarms")
    return replace(FRESH, **{name: getattr(state, name) for name in kept})
