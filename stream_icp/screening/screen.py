"""The way of every event: features, a p-value, a decision."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.features.entities import enrich
from stream_icp.inputs.rejection import Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.screening.context import Context
from stream_icp.screening.events import Events
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.stream import Step, Stream
from stream_icp.screening.triage import Triaged
from stream_icp.screening.window import Added, ClosedWindow


class NextEvents(NamedTuple):
    """A stream's next events as they were decoded, and the offset of the message after them.

    The context is that of the open window, if there is one. The events must then fit into that window, unless later
    windows are to have the same context.
    """

    stream: Stream
    context: Context
    events: Events
    end: int
    without_amounts: Mask | None = None
    """The events whose amounts are broken, and must stay out of profiles."""


@dataclass(slots=True)
class Screened:
    """What came of a stream's next events."""

    events: Events
    """With their features and scores."""
    failures: dict[int, Rejection] = field(default_factory=dict)
    """The events that a model refused, by offset. They are in no window."""
    steps: list[Step] = field(default_factory=list)


def screen(parts: Sequence[NextEvents], now: float = 0.0, arrivals: Floats | None = None) -> list[Screened]:
    """Screen the next events of some streams, which moves those on. `now` is when any new window opens."""
    results = [_with_features(part) for part in parts]
    by_scorer: dict[Scorer, list[Screened]] = defaultdict(list)
    for part, result in zip(parts, results, strict=True):
        by_scorer[part.context.scorer].append(result)
    for scorer, together in by_scorer.items():
        _score(scorer, together)
    for part, result in zip(parts, results, strict=True):
        result.steps = part.stream.decide(result.events, part.context, part.end, now, arrivals)
    return results


def decisions(steps: Sequence[Step]) -> Triaged:
    """What was decided of each event. A window procedure gives flags alone, and only for the windows that closed."""
    parts = [step.triaged for step in steps if isinstance(step, Added) and step.triaged]
    closed = [step.flagged for step in steps if isinstance(step, ClosedWindow) and step.window.decided is None]
    flagged = np.concatenate([np.zeros(0, np.bool_), *closed, *(part.flagged for part in parts)])
    thresholds = np.concatenate([np.zeros(0), *(part.thresholds for part in parts)])
    return Triaged(flagged, thresholds, [alert for part in parts for alert in part.alerts])


def _with_features(part: NextEvents) -> Screened:
    scorer, events = part.context.scorer, part.events
    if (entities := scorer.schema.entities) is None:
        return Screened(replace(events))
    profiles = part.stream.profiles if entities.entity else None
    if profiles is not None:
        profiles.rebase(scorer.version.profiles)
    ids = events.ids if scorer.schema.id_field else None
    rows, times, hashes, states, retried = enrich(
        scorer.schema, events.rows, profiles, part.context.reports, ids, part.without_amounts
    )
    changes = None if profiles is None else states
    return Screened(replace(events, rows=rows, times=times, hashes=hashes, profiles=changes, retried=retried))


def _score(scorer: Scorer, results: list[Screened]) -> None:
    """Score several streams' events in one call, since a model costs much per call and little per event."""
    scores, failures = scorer.score(Rows.concat([each.events.rows for each in results]))
    start = 0
    for result in results:
        events, size = result.events, len(result.events)
        events.scores = scores[start : start + size]
        if failed := {row - start: why for row, why in failures.items() if 0 <= row - start < size}:
            result.failures = {events.offsets[row]: why for row, why in failed.items()}
            result.events = events.take([row for row in range(size) if row not in failed])
        start += size
