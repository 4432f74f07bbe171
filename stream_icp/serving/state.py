"""What a server decides by: its own stream, or a replica of a group's."""

from threading import Lock
from typing import Protocol

from stream_icp.alarms.feed.amounts import AmountWatch
from stream_icp.conformal.arrays import Mask
from stream_icp.features.entities import sent_amounts
from stream_icp.screening.context import Context
from stream_icp.screening.events import Events
from stream_icp.screening.screen import Screened


class ServerState(Protocol):
    """One thread screens, holding `lock`. Another keeps up, and holds it only while it changes what the first reads."""

    lock: Lock
    context: Context
    """The current one, whose version decodes the events."""
    is_the_record: bool
    """Whether its positions and cases are the only ones, and not a guess at the workers'."""

    @property
    def stale_seconds(self) -> float | None:
        """The time since it was last up to date, or `None` if it has yet to catch up."""

    def screen(self, events: Events) -> list[Screened]:
        """Score and decide some requests' events."""

    def keep_up(self) -> None:
        """Take in what has changed elsewhere, or wait a moment."""


def broken_amounts(watch: AmountWatch | None, context: Context, events: Events) -> Mask | None:
    """Which of the next events to count without their amounts, as a worker would."""
    return watch.broken(sent_amounts(context.scorer.schema, events.rows)) if watch else None
