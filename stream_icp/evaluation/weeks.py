"""A replay's results week by week, beside those of the model that was never refitted."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.evaluation.deployment import Replayed
from stream_icp.evaluation.findings import Note
from stream_icp.evaluation.wording import counted, percent

_WEEK = 7 * 86_400
_MADE = {"refit": "refit", "recalibrate": "recalibration"}


class Result(NamedTuple):
    """How some events were screened."""

    frauds: int
    caught: int
    flags: int

    @classmethod
    def of(cls, fraud: NDArray[np.bool_], flagged: NDArray[np.bool_]) -> "Result":
        return cls(int(fraud.sum()), int((fraud & flagged).sum()), int(flagged.sum()))

    @property
    def recall(self) -> float | None:
        return self.caught / self.frauds if self.frauds else None

    @property
    def false_share(self) -> float | None:
        return 1 - self.caught / self.flags if self.flags else None


class Week(NamedTuple):
    name: str
    learning: Result
    never_refitted: Result
    changes: str
    """The new versions that took over, in words."""


def by_week(
    times: NDArray[np.float64],
    dates: NDArray[np.float64] | None,
    fraud: NDArray[np.bool_],
    learning: Replayed,
    never_refitted: NDArray[np.bool_],
    made_by: Mapping[int, str],
) -> list[Week]:
    """One row for each week that has events, and a last one for all of them."""
    number = ((times - times.min()) // _WEEK).astype(np.intp)
    took_over = {version: number[(learning.versions >= version).argmax()] for version in made_by if version > 1}
    weeks = []
    for week in np.unique(number).tolist():
        within = number == week
        name = f"week {week + 1}" if dates is None else f"{datetime.fromtimestamp(dates[within][0], UTC):%Y-%m-%d}"
        made = [
            made_by[version] for version, at in took_over.items() if at == week and version <= learning.versions[-1]
        ]
        changes = [
            word if count == 1 else counted(count, word) for kind, word in _MADE.items() if (count := made.count(kind))
        ]
        results = (Result.of(fraud[within], flagged[within]) for flagged in (learning.flagged, never_refitted))
        weeks.append(Week(name, next(results), next(results), ", ".join(changes)))
    return [*weeks, Week("all", Result.of(fraud, learning.flagged), Result.of(fraud, never_refitted), "")]


def beside_doing_nothing(whole: Week) -> Note:
    never = whole.never_refitted
    return Note(
        "Beside never refitting",
        f"These figures are with learning on. The first model alone would have caught {percent(never.recall)}, with "
        f"{percent(never.false_share)} of its flags false.",
    )
