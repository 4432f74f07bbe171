"""Everything that a report says, for the terminal and for the page."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation import headline
from stream_icp.evaluation.cautions import cautions
from stream_icp.evaluation.challenger import Challenge
from stream_icp.evaluation.findings import LUCK, judge
from stream_icp.evaluation.phases import Timeline
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.suspects import Suspect
from stream_icp.evaluation.uniformity import InlierCheck
from stream_icp.evaluation.wording import Note
from stream_icp.models.summary import Summary


class Contribution(NamedTuple):
    """How a quick model does with some of the features."""

    features: str
    tally: Tally
    average_precision: float


@dataclass(frozen=True, kw_only=True)
class Report:
    """Of a backtest or of a live store. Only a backtest has a `screening`, and the fields after it."""

    title: str
    setup: str
    """How the events came to be screened, in a few sentences."""
    results: Results
    check: InlierCheck
    summary: Summary
    notes: list[Note] = field(default_factory=list)
    """For the first screen, beside those that the results give rise to."""
    remarks: list[Note] = field(default_factory=list)
    """For the statistical checks, beside those that the screening gives rise to."""
    challenge: Challenge | None = None

    screening: Screening | None = None
    moments: NDArray[np.float64] | None = None
    """The Unix time of each event, when the data has dates."""
    suspects: list[Suspect] = field(default_factory=list)
    comparison: dict[str, list[Tally]] = field(default_factory=dict)
    """The detector, then its baselines, each tallied without refits at the same levels and window sizes."""
    single_models: dict[str, float] = field(default_factory=dict)
    """The share that each of those catches with the settings that the report describes."""
    advice: list[Note] = field(default_factory=list)
    timeline: Timeline | None = None
    contributions: list[Contribution] = field(default_factory=list)

    @property
    def doubts(self) -> list[Note]:
        """What the audit of a backtest's history found. It comes first, since it may void all the rest."""
        return [Note("Check the history", doubt) for doubt in self.results.schema.doubts] if self.screening else []

    @cached_property
    def out_of_reach(self) -> Note | None:
        """It is said before the headline."""
        return headline.out_of_reach(self.results)

    @cached_property
    def reservations(self) -> list[Note]:
        return headline.reservations(self.results)

    @property
    def comparisons(self) -> list[Note]:
        return headline.comparisons(self.results) + self.notes

    @cached_property
    def findings(self) -> list[Note]:
        """What the statistical checks found."""
        if self.screening is None:
            return [*filter(None, [self.check.note]), *self.remarks]
        return judge(self.screening, lambda: self.results.recall_in_hindsight, self._other_sizes) + self.remarks

    @property
    def tone(self) -> Literal["good", "mixed", "poor"]:
        recall = self.results.figures.recall
        if self.out_of_reach or (self.results.level and recall is not None and recall < headline.LITTLE):
            return "poor"
        in_doubt = self.doubts or self.reservations or any(not (n.minor or n.title == LUCK) for n in self.findings)
        return "mixed" if in_doubt else "good"

    @property
    def cautions(self) -> list[Note]:
        return cautions(self.screening, self._other_sizes) if self.screening else []

    @property
    def levels(self) -> dict[float, list[tuple[Tally, ...]]]:
        """The comparison by level: a row for each window size and one for online, with a tally for each model."""
        levels: dict[float, list[tuple[Tally, ...]]] = {}
        for row in zip(*self.comparison.values(), strict=True):
            levels.setdefault(row[0].alpha, []).append(row)
        return levels

    @property
    def _other_sizes(self) -> list[Tally]:
        return [row[0] for row in self.levels.get(self.results.level or 0.0, []) if not row[0].online]
