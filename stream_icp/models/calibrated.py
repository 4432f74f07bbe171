"""An ensemble with its calibration: rows in, p-values and flags out."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.model_choice import ModelChoice, ModelScores, Standing
from stream_icp.conformal.procedures import Procedure, Seed, check_alpha, decide
from stream_icp.errors import InputError
from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend
from stream_icp.models.ensemble import Ensemble, PaperPlan
from stream_icp.models.expected_recall import with_expected_recall
from stream_icp.models.summary import Entry, Kind, Role, Summary, best_first
from stream_icp.models.with_raw import Matrix
from stream_icp.old_names import MODEL_ATTRIBUTES


class Model(ABC):
    summary: Summary

    def __init__(self, ensemble: Ensemble, calibration_scores: Floats) -> None:
        self.ensemble = ensemble
        self.calibration_scores = calibration_scores
        self.calibration_size = len(calibration_scores)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({MODEL_ATTRIBUTES.get(name, name): value for name, value in state.items()})

    @abstractmethod
    def score(self, rows: Matrix) -> Floats:
        """Columns: the p-value, u0, u1 (NaN without labelled outliers), then whatever `select` needs."""

    @abstractmethod
    def calibration_p_values(self) -> Floats:
        """What `score` gives the calibration inliers themselves."""

    @abstractmethod
    def untied_p_values(self, scored: Floats) -> Floats:
        """From rows of `score`, numbers within a rank of the p-values that also order the events which share one."""

    def suspicion(self, rows: Matrix) -> Floats:
        return -np.log(self.score(rows)[:, 0])

    @abstractmethod
    def select(
        self, scored: Floats, alpha: float = 0.1, procedure: str = "conditional", random_state: Seed = None
    ) -> NDArray[np.bool_]:
        """Which events of one window to flag, from their rows of `score`."""


def calibrate(ensemble: Ensemble, calibration_inliers: Matrix) -> Model:
    if not len(calibration_inliers):
        raise InputError("Calibration needs at least one inlier.")
    return from_scores(ensemble, ensemble.scores(calibration_inliers))


def from_scores(ensemble: Ensemble, calibration_scores: Floats) -> Model:
    if isinstance(ensemble.plan, Blend):
        return _BlendModel(ensemble, ensemble.plan, calibration_scores)
    return _PaperModel(ensemble, ensemble.plan, calibration_scores)


class _BlendModel(Model):
    """The blend is a fixed function of an event, so its rank among the calibration inliers is a valid p-value."""

    def __init__(self, ensemble: Ensemble, blend: Blend, calibration_scores: Floats) -> None:
        super().__init__(ensemble, calibration_scores)
        self._blend = blend
        final, unweighted, u1 = blend(calibration_scores)
        self._final = Calibration(final)
        self._unweighted = Calibration(unweighted) if ensemble.summary.weighted else None
        references = len(blend.outlier_s1)
        summary = replace(
            ensemble.summary,
            calibration_inliers=self.calibration_size,
            informativeness=float(u1.mean()) * math.log(references + 1) if references else None,
        )
        self.summary = with_expected_recall(summary, np.array(blend.outranked_by))

    def score(self, rows: Matrix) -> Floats:
        final, unweighted, u1 = self._blend(self.ensemble.scores(rows))
        p_values = self._final.p_values(final)
        u0 = self._unweighted.p_values(unweighted) if self._unweighted else p_values
        return np.column_stack([p_values, u0, u1, final])

    def calibration_p_values(self) -> Floats:
        return self._final.p_values(self._blend(self.calibration_scores)[0])

    def untied_p_values(self, scored: Floats) -> Floats:
        """The rank among the calibration inliers, interpolated, and ever nearer to 0 beyond the most extreme."""
        scores, ranks = self._ranks
        beyond = np.maximum(scores[0] - scored[:, 3], 0.0)
        untied: Floats = np.interp(scored[:, 3], scores, ranks) / (1 + beyond * ranks[0]) / (self.calibration_size + 1)
        return untied

    @cached_property
    def _ranks(self) -> tuple[Floats, Floats]:
        scores, counts = np.unique(self._blend(self.calibration_scores)[0], return_counts=True)
        return scores, np.cumsum(counts, dtype=np.float64)

    def suspicion(self, rows: Matrix) -> Floats:
        return -self._blend(self.ensemble.scores(rows))[0]

    def select(
        self, scored: Floats, alpha: float = 0.1, procedure: str = "conditional", random_state: Seed = None
    ) -> NDArray[np.bool_]:
        if procedure == Procedure.CONDITIONAL:  # which without weights is BH, and needs only the p-values at hand
            return decide(scored[:, 0], check_alpha(alpha), Procedure.BH, None, None)
        return self._final.select(scored[:, 3], None, alpha, procedure, random_state)


class _PaperModel(Model):
    """Algorithm 2: the models are chosen anew for each event."""

    def __init__(self, ensemble: Ensemble, plan: PaperPlan, calibration_scores: Floats) -> None:
        super().__init__(ensemble, calibration_scores)
        entrants = [
            ModelScores(member.name, inliers, np.array(outliers), flip=not member.candidate.binary)
            for member, inliers, outliers in zip(
                ensemble.members, calibration_scores.T, plan.outlier_scores, strict=True
            )
        ]
        count = plan.s0_count
        self._choice = choice = ModelChoice(entrants[:count], entrants[count:], plan.criterion)
        self._active = [*choice.s0_contenders, *(count + column for column in choice.s1_contenders)]
        self.summary = self._summarise(plan)

    def score(self, rows: Matrix) -> Floats:
        raw = self.ensemble.scores(rows, self._active)
        return np.hstack([self._choice.score(*self._sides(raw)), raw])

    def calibration_p_values(self) -> Floats:
        return self._choice.p_values(*self._sides(self.calibration_scores[:, self._active]))

    def untied_p_values(self, scored: Floats) -> Floats:
        """The p-value less a part of one rank, by the score of the model that does best on the calibration rows."""
        standings = [self._choice.s0_standings[index] for index in self._choice.s0_contenders]
        best = int(np.argmax([each.criterion for each in standings]))
        conformity = np.arcsinh(standings[best].sign * scored[:, 3 + best])
        untied: Floats = scored[:, 0] - (0.25 - np.arctan(conformity) / (2 * np.pi)) / (self.calibration_size + 1)
        return untied

    def select(
        self, scored: Floats, alpha: float = 0.1, procedure: str = "conditional", random_state: Seed = None
    ) -> NDArray[np.bool_]:
        return self._choice.select(*self._sides(scored[:, 3:]), alpha, procedure, random_state)

    def _sides(self, raw: Floats) -> tuple[Floats, Floats | None]:
        count = len(self._choice.s0_contenders)
        return raw[:, :count], raw[:, count:] if self._choice.s1_contenders else None

    def _summarise(self, plan: PaperPlan) -> Summary:
        choice, trained = self._choice, self.ensemble.summary
        standings = (*choice.s0_standings, *choice.s1_standings)
        entries = [self._entry(column, standing, plan) for column, standing in enumerate(standings)]
        selected = [entries[column].name for column in self._active]
        summary = replace(
            trained,
            calibration_inliers=self.calibration_size,
            leaderboard=best_first(entries + trained.leaderboard),
            selected=selected,
            weighted=choice.weighted,
            informativeness=choice.informativeness,
            reasons=[
                f"Each event is judged by the best models by the {plan.criterion} criterion. Only those that can "
                f"still win score events: {', '.join(selected)}.",
                *trained.reasons,
            ],
        )
        p_values = choice.p_values(*self._sides(np.array(plan.outlier_scores)[self._active].T))
        return with_expected_recall(summary, (p_values * (self.calibration_size + 1) - 1) / self.calibration_size)

    def _entry(self, column: int, standing: Standing, plan: PaperPlan) -> Entry:
        member = self.ensemble.members[column]
        kind = Kind.BINARY if member.candidate.binary else Kind.ONE_CLASS
        return Entry(
            member.name,
            kind if column < plan.s0_count else Kind.OUTLIER,
            value=float(standing.criterion) if math.isfinite(standing.criterion) else None,
            cost=member.cost,
            role=Role.CONTENDER if standing.contender else Role.NONE,
            note="sign flipped" if standing.sign < 0 else "",
        )
