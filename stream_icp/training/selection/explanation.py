"""Say what the default preset chose, and why."""

import numpy as np

from stream_icp.models.arithmetic import Floats
from stream_icp.models.ensemble import Cascade
from stream_icp.models.settings import FitSettings, Weighting
from stream_icp.models.summary import Entry, Kind, Role, Summary, best_first
from stream_icp.training.selection.blending import BlendChoice, mean_u1
from stream_icp.training.selection.criterion import CRITERION, WeightedTrial, orientation, standard_error
from stream_icp.training.selection.cross_validation import Trial
from stream_icp.training.selection.run import TrainingRun, kind_of

_FEW_LABELS = 20


def summarise(
    choice: BlendChoice, trials: list[Trial], settings: FitSettings, run: TrainingRun, cascade: Cascade | None
) -> Summary:
    labels, blend = len(trials[0].outliers), choice.blend
    entries = [_entry(trial, choice) for trial in trials if not trial.candidate.on_outliers or trial in choice.members]
    if len(choice.members) > 1 and labels > 1:
        cost = sum(trial.cost for trial in choice.members)
        entries.insert(0, Entry("blend", Kind.BLEND, *_estimate(choice.depths), cost=cost))
    return Summary(
        preset=settings.preset.value,
        seed=settings.seed,
        training_inliers=len(trials[0].inliers),
        outliers=labels,
        criterion=CRITERION,
        leaderboard=best_first(entries + run.left_out),
        selected=[trial.candidate.name for trial in choice.members],
        weighted=blend.weighted is not None,
        unknown_share=blend.unknown_share if choice.known else 1.0,
        reasons=_reasons(choice, labels, settings.weighting) + ([_cascade(choice, cascade)] if cascade else []),
        warnings=run.warnings() + _warnings(choice, labels, settings),
    )


def _estimate(depths: Floats) -> tuple[float | None, float | None]:
    return (float(depths.mean()), standard_error(depths)) if len(depths) > 1 else (None, None)


def _entry(trial: Trial, choice: BlendChoice) -> Entry:
    name, kind = trial.candidate.name, kind_of(trial.candidate)
    if kind is Kind.OUTLIER:
        return Entry(name, kind, cost=trial.cost, role=Role.U1, note=f"mean u1 of inliers {mean_u1(trial):.2f}")
    sign, depths = orientation(trial) if len(trial.outliers) else (1, trial.outliers)
    known, unknown = (any(pick.trial is trial for pick in picks) for picks in (choice.known, choice.unknown))
    role = (Role.BOTH if unknown else Role.KNOWN) if known else (Role.UNKNOWN if unknown else Role.NONE)
    return Entry(name, kind, *_estimate(depths), cost=trial.cost, role=role, note="sign flipped" * (sign < 0))


def _listed(picks: list[WeightedTrial]) -> str:
    if len(picks) == 1:
        return picks[0].trial.candidate.name
    return ", ".join(f"{pick.trial.candidate.name} (weight {pick.weight:.0%})" for pick in picks)


def _reasons(choice: BlendChoice, labels: int, weighting: Weighting) -> list[str]:
    reasons = []
    if len(choice.known) == 1 and choice.known[0].trial.candidate.frozen:
        reasons.append(f"Known kinds of outlier are found by {_listed(choice.known)}.")
    elif choice.known:
        reasons.append(
            f"Outliers like the labelled ones are found by {_listed(choice.known)}. Models are weighted by their "
            "score on held-out rows; one that adds little for its cost is not used."
        )
        if labels < _FEW_LABELS and not all(pick.trial.candidate.frozen for pick in choice.known):
            reasons.append("With so few labelled outliers, the choice leans towards models that are usually good.")
    if choice.unknown:
        share = f"{choice.blend.unknown_share:.0%}" if choice.known else "All"
        reasons.append(
            f"{share} of the error budget is kept for kinds of outlier that nobody has labelled, which are found by "
            f"{_listed(choice.unknown)}."
        )
    if choice.gain is not None:
        weighted = choice.blend.weighted is not None
        cause = f"weighting is set to {weighting}"
        if weighting is Weighting.AUTO:
            cause = f"held-out outliers show {'a' if weighted else 'no'} clear gain"
        reasons.append(
            f"P-values are {'' if weighted else 'not '}weighted by u1, because {cause} (weighting changes the score "
            f"by {choice.gain:+.3f})."
        )
    return reasons


def _cascade(choice: BlendChoice, cascade: Cascade) -> str:
    gates = [choice.members[column] for column in cascade.gates]
    plain = np.all([gate.inliers > bound for gate, bound in zip(gates, cascade.thresholds, strict=True)], axis=0)
    costly = ", ".join(choice.members[column].candidate.name for column in cascade.costly)
    return (
        f"For speed, {gates[0].candidate.name} clears about {plain.mean():.0%} of events; the rest go on to {costly}."
    )


def _warnings(choice: BlendChoice, labels: int, settings: FitSettings) -> list[str]:
    warnings = []
    if not labels and not choice.known:
        warnings.append(
            "There is no labelled outlier, so only events far from all inliers can be flagged. A few labels help a lot."
        )
    if settings.unknown_share and not choice.unknown:
        warnings.append("No error budget is kept for unlabelled kinds of outlier: that needs a one-class model.")
    if settings.weighting is Weighting.ALWAYS and choice.gain is None:
        warnings.append("P-values are not weighted: that needs a one-class model and a handful of labelled outliers.")
    return warnings
