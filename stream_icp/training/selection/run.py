"""What both presets share while training: the rows, progress, and leaving out a model that cannot be fitted."""

import logging
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from stream_icp.errors import InputError
from stream_icp.models.members import Candidate, FitError
from stream_icp.models.summary import Entry, Kind, Role

Progress = Callable[[str, int, int], None]
"""Called with what is being fitted, the steps done and the steps in all."""

logger = logging.getLogger(__name__)


def for_outliers(candidates: list[Candidate]) -> list[Candidate]:
    """The one-class models again, to be trained on the outliers for u1."""
    return [
        replace(candidate, name=f"{candidate.name} on outliers", on_outliers=True)
        for candidate in candidates
        if not candidate.binary and not candidate.frozen
    ]


def kind_of(candidate: Candidate) -> Kind:
    if candidate.on_outliers:
        return Kind.OUTLIER
    return Kind.BINARY if candidate.binary else Kind.ONE_CLASS


@dataclass
class TrainingRun:
    seed: int
    steps: int
    progress: Progress | None
    done: int = 0
    left_out: list[Entry] = field(default_factory=list)

    def seed_for(self, candidate: Candidate, fold: int = -1) -> int:
        """A model's seed does not depend on what else is in the toolbox."""
        entropy = [self.seed, zlib.crc32(candidate.name.encode()), fold + 1]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def step(self, what: str) -> None:
        if self.progress:
            self.progress(what, min(self.done, self.steps), self.steps)
        self.done += 1

    def finish(self) -> None:
        self.done = self.steps
        self.step("done")

    def leave_out(self, candidate: Candidate, error: FitError) -> None:
        logger.warning("Model %r is left out: it cannot be fitted.", candidate.name)  # The cause may quote values.
        self.left_out.append(Entry(candidate.name, kind_of(candidate), role=Role.LEFT_OUT, note=str(error)))

    def warnings(self) -> list[str]:
        return [entry.note for entry in self.left_out]

    def nothing_fits(self) -> InputError:
        causes = " ".join(self.warnings()) or "Binary models need labelled outliers; add a one-class model."
        return InputError(f"No model in the toolbox can be fitted. {causes}")
