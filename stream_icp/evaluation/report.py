"""Everything that a report says, for the terminal and for the page."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation.cautions import cautions
from stream_icp.evaluation.findings import Note, Verdict, describe_cases, judge
from stream_icp.evaluation.phases import Timeline
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.suspects import Suspect
from stream_icp.evaluation.weeks import Week
from stream_icp.inputs.schema import Schema
from stream_icp.models.summary import Summary


class Contribution(NamedTuple):
    """How a quick model does with some of the features."""

    features: str
    tally: Tally
    average_precision: float


@dataclass(frozen=True)
class Report:
    title: str
    setup: str
    """How the events came to be screened, in a few sentences."""
    screening: Screening
    procedure: str
    moments: NDArray[np.float64] | None
    """The Unix time of each event, when the data has dates."""
    schema: Schema
    summary: Summary
    suspects: list[Suspect]
    comparison: dict[str, list[Tally]] = field(default_factory=dict)
    """The detector, then its baselines, each tallied at the same levels and window sizes."""
    remarks: list[Note] = field(default_factory=list)
    """Reservations, beside those that the screening itself gives rise to."""
    advice: list[Note] = field(default_factory=list)
    timeline: Timeline | None = None
    contributions: list[Contribution] = field(default_factory=list)
    weeks: list[Week] = field(default_factory=list)
    """If the screening is a replay with learning on. The comparison and the contributions are then without."""

    @property
    def verdict(self) -> Verdict:
        verdict = judge(self.screening, self._other_sizes)
        return verdict._replace(notes=verdict.notes + self.remarks)

    @property
    def findings(self) -> list[Note]:
        """The cases, and then the advice."""
        days = None if self.moments is None else float(self.moments[-1] - self.moments[0]) / 86_400
        return [*filter(None, [describe_cases(self.screening, days)]), *self.advice]

    @property
    def cautions(self) -> list[Note]:
        return cautions(self.screening, self._other_sizes)

    @property
    def levels(self) -> dict[float, list[tuple[Tally, ...]]]:
        """The comparison by level: a row for each window size and one for online, with a tally for each model."""
        levels: dict[float, list[tuple[Tally, ...]]] = {}
        for row in zip(*self.comparison.values(), strict=True):
            levels.setdefault(row[0].alpha, []).append(row)
        return levels

    @property
    def _other_sizes(self) -> list[Tally]:
        return [row[0] for row in self.levels.get(self.screening.alpha, []) if not row[0].online]
