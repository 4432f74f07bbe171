"""The results of one step, held until they are committed."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from stream_icp.feedback.clocks import Clock
from stream_icp.inputs.rejection import Rejection
from stream_icp.streaming.connector import Batch, Commit, Connector, KeyedRecords, Output
from stream_icp.streaming.events import ScoredEvents
from stream_icp.streaming.observer import Observer
from stream_icp.streaming.outputs.dead_letters import causes_in, dead_letter, mention
from stream_icp.streaming.outputs.flags import Flagged
from stream_icp.streaming.window import ClosedWindow, Window
from stream_icp.throttle import Throttle


class OutputTransaction:
    """Records and checkpoints to commit, and what to do once they are: so observers hear only of committed work."""

    def __init__(self, connector: Connector, observer: Observer, throttle: Throttle, clock: Clock) -> None:
        self.now, self.arrivals = clock.now(), clock.arrivals
        self.commit = Commit()
        self.flagged: list[Flagged] = []
        self.closed: list[tuple[Window, ClosedWindow]] = []
        self.afterwards: list[Callable[[], None]] = []
        self._connector, self._observer, self._throttle = connector, observer, throttle

    def emit(self, output: Output, partition: int, records: Sequence[bytes]) -> None:
        """Add records to an output."""
        self.commit.records.append((output, partition, records))

    def flag(self, window: Window, events: ScoredEvents, indices: list[int]) -> None:
        """Keep a place for flags, whose records are written just before the commit."""
        if indices:
            events = events.take(indices)
            self.flagged.append(Flagged(window, events, KeyedRecords((), events.keys, events.headers)))
            self.emit(Output.FLAGS, window.partition, self.flagged[-1].records)

    def reject(self, batch: Batch, rejections: Mapping[int, Rejection], of_labels: bool = False) -> None:
        """Add the dead letters of a batch."""
        if not rejections:
            return
        limit = self._connector.record_limit(Output.DEAD_LETTERS)
        causes = causes_in(batch, rejections)
        rejected = batch.take(list(causes))
        letters = (dead_letter(batch, index, rejection, limit) for index, rejection in causes.items())
        self.emit(Output.DEAD_LETTERS, batch.partition, KeyedRecords(letters, rejected.keys, rejected.headers))
        for cause, count in Counter(rejection.cause for rejection in causes.values()).items():
            self.afterwards.append(partial(self._observer.dead_letters, cause, count, of_labels))
            first = next(index for index, rejection in causes.items() if rejection.cause is cause)
            self.afterwards.append(partial(mention, self._throttle, batch, first, causes[first], self.now))
