"""A checkout may not send what history had: another name for a field, or cents for euros."""

from collections import defaultdict, deque
from collections.abc import Sequence

from stream_icp.inputs.messages.decoded import Decoded
from stream_icp.screening.events import Events
from stream_icp.screening.scoring import Scorer
from stream_icp.streaming.alarms import Alarms

_MOST_WAITING = 5_000


class RequestWatch:
    """Shows the requests to a worker's alarms. `catch_up` does that in another thread, so that no caller waits."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._read: deque[tuple[Scorer, Sequence[bytes], Decoded]] = deque(maxlen=_MOST_WAITING)
        self._scored: deque[tuple[Scorer, Events]] = deque(maxlen=_MOST_WAITING)

    def read(self, scorer: Scorer, bodies: Sequence[bytes], decoded: Decoded) -> None:
        self._read.append((scorer, bodies, decoded))

    def scored(self, scorer: Scorer, events: Events) -> None:
        self._scored.append((scorer, events))

    def catch_up(self, active: Scorer) -> None:
        self._alarms.follow(active.version)
        for _ in range(len(self._read)):
            scorer, bodies, decoded = self._read.popleft()
            if (absent := scorer.absence.update(bodies, decoded)) is not None:
                self._alarms.fields_absent(absent)
        by_scorer: dict[Scorer, list[Events]] = defaultdict(list)
        for _ in range(len(self._scored)):
            scorer, events = self._scored.popleft()
            by_scorer[scorer].append(events)
        for scorer, parts in by_scorer.items():
            self._alarms.scored(scorer.version, Events.concat(parts))
