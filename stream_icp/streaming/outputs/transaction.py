"""The results of one step, held until they are committed."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import repeat

import msgspec
import numpy as np

from stream_icp.conformal.arrays import Mask
from stream_icp.inputs.rejection import Rejection
from stream_icp.observer import Observer
from stream_icp.screening.events import Events, named
from stream_icp.screening.records import OnlineScoreRecord, ScoreRecord
from stream_icp.screening.stream import Step
from stream_icp.screening.triage import Alert
from stream_icp.screening.window import Added, ClosedWindow, Window
from stream_icp.streaming.connector import Batch, Commit, Connector, KeyedRecords, Output
from stream_icp.streaming.outputs.dead_letters import causes_in, dead_letter, mention
from stream_icp.streaming.outputs.flags import Flagged
from stream_icp.streaming.outputs.folder import OutputFolder
from stream_icp.throttle import Throttle

_encode = msgspec.json.Encoder().encode


def _marked(score: bytes, is_retry: bool) -> bytes:
    """Only the score of a retry has the field `repeat`."""
    return score[:-1] + b',"repeat":true}' if is_retry else score


class OutputTransaction:
    """Records and checkpoints to commit, and what to do once they are: so observers hear only of committed work."""

    def __init__(self, connector: Connector | OutputFolder, observer: Observer, throttle: Throttle, now: float) -> None:
        self.now = now
        self.commit = Commit()
        self.flagged: list[Flagged] = []
        self.closed: list[ClosedWindow] = []
        self.afterwards: list[Callable[[], None]] = []
        self._connector, self._observer, self._throttle = connector, observer, throttle

    def emit(self, output: Output, partition: int, records: Sequence[bytes]) -> None:
        """Add records to an output."""
        self.commit.records.append((output, partition, records))

    def write(self, steps: list[Step]) -> None:
        """Add the scores, the flags and the windows that screening has given."""
        for step in steps:
            window = step.window
            if isinstance(step, Added):
                self.emit(Output.SCORES, window.partition, self._scores(step))
                if step.triaged:
                    self._flag(window, step.events, step.triaged.flagged, step.triaged.alerts)
            else:
                if window.decided is None:  # or its flags have left with their scores
                    self._flag(window, step.events, step.flagged, [])
                self.emit(Output.WINDOWS, window.partition, [_encode(step.record)])
                self.closed.append(step)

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

    def _scores(self, added: Added) -> KeyedRecords:
        window, events = added.window, added.events
        p_value, p_inlier, p_outlier = events.scores[:, :3].T.tolist()  # a NaN p_outlier is written as null
        positions = self._positions(window, events.offsets)
        model, name = repeat(window.context.scorer.number), repeat(window.name)
        columns = [named(events.ids, positions), p_value, p_inlier, p_outlier, model, name, positions]
        if (triaged := added.triaged) is None:
            records = map(ScoreRecord, *columns)
        else:
            records = map(OnlineScoreRecord, *columns, triaged.flagged.tolist(), triaged.thresholds.tolist())
        encoded: Iterable[bytes] = map(_encode, records)
        if events.retried is not None:
            encoded = map(_marked, encoded, events.retried.tolist())
        return KeyedRecords(encoded, events.keys, events.headers)

    def _flag(self, window: Window, events: Events | None, flagged: Mask, alerts: list[Alert]) -> None:
        """Keep a place for flags. Their records are written just before the commit."""
        if events is not None and flagged.any():
            events = events.take(np.flatnonzero(flagged).tolist())
            records = KeyedRecords((), events.keys, events.headers)
            firsts = self._positions(window, [alert.case.offset for alert in alerts])
            cases = named([alert.case.id for alert in alerts], firsts)
            self.flagged.append(
                Flagged(window, events, self._positions(window, events.offsets), alerts, cases, records)
            )
            self.emit(Output.FLAGS, window.partition, records)

    def _positions(self, window: Window, offsets: list[int]) -> Sequence[int | str]:
        """Where events are in their input."""
        prefix = f"{window.partition}:"
        return [f"{prefix}{offset}" for offset in offsets] if self._connector.partitioned else offsets
