"""Choosing one model and its sign for each event, by a rule that treats the event like any calibration inlier."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from stream_icp.conformal.arrays import Floats, Ints, Mask, as_floats, as_scores
from stream_icp.errors import InputError

Criterion: TypeAlias = Literal["rank-sum", "median"]

# Medians treat larger scores, infinite ones included, as this value, so that their sums and differences are finite.
HUGE = float(np.finfo(np.float64).max / 4)


class ModelScores(NamedTuple):
    """One model's scores on the calibration inliers and outliers. `flip` allows its sign to be reversed."""

    name: str
    inlier_scores: ArrayLike
    outlier_scores: ArrayLike
    flip: bool = True


class Standing(NamedTuple):
    """How a model fares on the calibration data alone, and whether some event could make it win."""

    name: str
    sign: int
    criterion: float
    """The area under the ROC curve for rank-sum, the difference of medians for median. Larger is better."""
    contender: bool


def check_criterion(criterion: str) -> None:
    """Refuse an unknown selection criterion."""
    if criterion not in get_args(Criterion):
        raise InputError(f"Unknown criterion {criterion!r}. Choose one of: {', '.join(get_args(Criterion))}.")


def median(scores: Floats) -> float:
    """The median, finite even where scores are not."""
    return float(np.median(scores.clip(-HUGE, HUGE)))


def doubled_wins(scores: Floats, ordered_rivals: Floats) -> Ints:
    """For each score, twice the number of rivals below it plus the number equal to it."""
    return ordered_rivals.searchsorted(scores) + ordered_rivals.searchsorted(scores, side="right")


class _Entrant:
    """One model's criterion as a function of one added point, on scores turned so that inliers should be high."""

    def __init__(self, inliers: Floats, outliers: Floats, flip: bool, criterion: Criterion) -> None:
        self._flip, self._by_median = flip, criterion == "median"
        self._outliers = np.sort(outliers)
        self._outlier_median = median(outliers)
        self._wins = int(doubled_wins(inliers, self._outliers).sum())
        size = len(inliers)
        self._all_wins = 2 * (size + 1) * len(outliers)

        # The added point moves the median only between the inliers' middle order statistics.
        padded = np.concatenate(([-HUGE], np.sort(inliers).clip(-HUGE, HUGE), [HUGE]))
        self._low, self._high = padded[size // 2], padded[(size + 1) // 2 + 1]
        self._middle = float(padded[size // 2 + 1]) if size % 2 else None

        gap, area = median(inliers) - self._outlier_median, self._wins / (2 * size * len(outliers))
        self.sign = -1 if flip and gap < 0 else 1
        self.criterion = self.sign * gap if self._by_median else area if self.sign > 0 else 1 - area

    def judge(self, added: Floats) -> tuple[Mask, Floats]:
        """Whether the sign is reversed, and the criterion, with each of `added` joining the inliers."""
        gaps = self._gaps(added)
        flipped = (gaps < 0) & self._flip
        return flipped, self._merit(added, gaps, flipped)

    def reach(self) -> tuple[float, float, bool]:
        """Bounds on the criterion over all added points, and whether the sign is the same for all."""
        # For a fixed sign the criterion is monotone in the added point, and so is the sign itself.
        ends = np.array([-np.inf, np.inf])
        flipped = self.judge(ends)[0]
        merits = [self._merit(ends, self._gaps(ends), np.full(2, flip)) for flip in flipped]
        return float(np.min(merits)), float(np.max(merits)), bool(flipped[0] == flipped[1])

    def _gaps(self, added: Floats) -> Floats:
        medians: Floats = added.clip(self._low, self._high)
        return (medians if self._middle is None else (medians + self._middle) / 2) - self._outlier_median

    def _merit(self, added: Floats, gaps: Floats, flipped: Mask) -> Floats:
        if self._by_median:
            return np.where(flipped, -gaps, gaps)
        wins = self._wins + doubled_wins(added, self._outliers)
        return np.where(flipped, self._all_wins - wins, wins).astype(np.float64)


class Contest:
    """The candidates for s0 or for s1. The best criterion wins, and the first listed among equals.

    A pick is coded as 2 * column + (1 if the sign is reversed), where columns number the contenders.
    """

    def __init__(self, side: Literal["s0", "s1"], candidates: Sequence[ModelScores], criterion: Criterion) -> None:
        self._side = side
        self._turn = 1.0 if side == "s0" else -1.0
        self._names = [candidate.name for candidate in candidates]
        self._inliers = self._checked([candidate.inlier_scores for candidate in candidates], "inliers")
        self._outliers = self._checked([candidate.outlier_scores for candidate in candidates], "outliers")
        self.size = len(self._inliers[0])
        if self.size == 0:
            raise InputError("At least one calibration inlier is needed.")

        self.contenders: tuple[int, ...] = (0,)
        self.standings: tuple[Standing, ...] = (Standing(self._names[0], 1, float("nan"), True),)
        self.settled: int | None = 0
        """The pick, when it is the same for every possible event."""
        if len(self._outliers[0]) == 0:
            if len(candidates) > 1:
                raise InputError(f"Choosing among {len(candidates)} models for {side} needs calibration outliers.")
            return

        entrants = [
            _Entrant(self._turn * inliers, self._turn * outliers, candidate.flip, criterion)
            for candidate, inliers, outliers in zip(candidates, self._inliers, self._outliers, strict=True)
        ]
        worst, best, steady = zip(*(entrant.reach() for entrant in entrants), strict=True)
        leader = int(np.argmax(worst))
        self.contenders = tuple(i for i in range(len(entrants)) if (best[i], -i) >= (worst[leader], -leader))
        self._entrants = [entrants[i] for i in self.contenders]
        self.standings = tuple(
            Standing(name, entrant.sign, entrant.criterion, i in self.contenders)
            for i, (name, entrant) in enumerate(zip(self._names, entrants, strict=True))
        )
        self.settled = int(entrants[leader].sign < 0) if len(self.contenders) == 1 and steady[leader] else None

    def matrix(self, scores: ArrayLike, rows: int | None = None) -> Floats:
        """`scores` checked as one row per event and one column per contender."""
        matrix = as_floats(scores, self._side)
        if matrix.shape == (0,):
            matrix = matrix.reshape(0, len(self.contenders))
        if matrix.ndim != 2 or matrix.shape[1] != len(self.contenders) or rows not in (None, len(matrix)):
            raise InputError(
                f"{self._side} must have one row per event and one column for each of the "
                f"{len(self.contenders)} contending models, but has shape {matrix.shape}."
            )
        if np.isnan(matrix).any():
            for column, index in enumerate(self.contenders):
                as_scores(matrix[:, column], f"The score of model {self._names[index]!r}")
        return matrix

    def picks(self, matrix: Floats) -> Ints:
        """The pick for each event."""
        if self.settled is not None:
            return np.full(len(matrix), self.settled)
        verdicts = [entrant.judge(self._turn * matrix[:, column]) for column, entrant in enumerate(self._entrants)]
        flipped, merits = (np.array(part) for part in zip(*verdicts, strict=True))
        columns = merits.argmax(axis=0)
        picks: Ints = 2 * columns + flipped[columns, np.arange(len(matrix))]
        return picks

    def favourite(self) -> int:
        """The pick on the calibration data alone."""
        column = int(np.argmax([self.standings[index].criterion for index in self.contenders]))
        return 2 * column + (self.standings[self.contenders[column]].sign < 0)

    def event_scores(self, matrix: Floats, pick: int) -> Floats:
        """The events' signed scores under a pick."""
        return -matrix[:, pick // 2] if pick % 2 else matrix[:, pick // 2]

    def calibration_scores(self, pick: int) -> tuple[Floats, Floats]:
        """The signed scores of the calibration inliers and outliers under a pick."""
        index, sign = self.contenders[pick // 2], -1 if pick % 2 else 1
        return sign * self._inliers[index], sign * self._outliers[index]

    def _checked(self, columns: list[ArrayLike], group: str) -> list[Floats]:
        checked: list[Floats] = []
        for name, column in zip(self._names, columns, strict=True):
            size = len(checked[0]) if checked else None
            checked.append(as_scores(column, f"The score of model {name!r} on calibration {group}", size).copy())
        return checked
