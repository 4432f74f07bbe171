"""A screening in which a new pattern appears and is learned, cut into phases."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation.screening import Screening


class Phase(NamedTuple):
    """A stretch of events, and how it went. Each pair is a count and what it is out of."""

    name: str
    span: slice
    known: tuple[int, int]
    new: tuple[int, int]


@dataclass(frozen=True)
class Timeline:
    new_pattern: NDArray[np.bool_]
    phases: list[Phase]
    marks: list[tuple[int, str]]
    """Positions in the stream, and what happened there."""


def cut_phases(screening: Screening, new_pattern: NDArray[np.bool_], new_from: int, week_later: int) -> Timeline:
    """Cut a screening where the new pattern starts and a week later."""

    def phase(name: str, span: slice) -> Phase:
        flagged, outlier, new = screening.flagged[span], screening.outlier[span], new_pattern[span]
        known = outlier & ~new
        return Phase(
            name,
            span,
            known=(int(flagged[known].sum()), int(known.sum())),
            new=(int(flagged[new].sum()), int(new.sum())),
        )

    phases = [
        phase("Known patterns only", slice(0, new_from)),
        phase("The new pattern's first week", slice(new_from, week_later)),
        phase("After learning", slice(week_later, len(screening))),
    ]
    return Timeline(new_pattern, phases, [(new_from, "new pattern starts"), (week_later, "a week later")])
