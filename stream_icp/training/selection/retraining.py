"""Train again the models that the last contest chose, with the weights that it gave them."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_icp import policy
from stream_icp.inputs.rows import Rows
from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend, Side, Tail
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import Candidate, FitError
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.training_rows import MOST_INLIERS, TrainingRows
from stream_icp.models.with_raw import Matrix
from stream_icp.training.selection.blending import levelled, with_weighting
from stream_icp.training.selection.cascade import renewed_cascade
from stream_icp.training.selection.criterion import TAIL
from stream_icp.training.selection.cross_validation import run_trial
from stream_icp.training.selection.run import Progress, TrainingRun, for_outliers


def choice_stands(parent: Pipeline, frauds: int, new_frauds: Rows) -> bool:
    """Whether a refit on so many frauds may keep its parent's choice of models. The parent never saw `new_frauds`.

    A fraud is found if it is among the most suspicious 2% of training inliers, so calibration has no say in this.
    """
    if not isinstance(blend := parent.model.ensemble.plan, Blend):
        return False
    try:
        outranked_by = np.exp(-parent.suspicion(new_frauds)) / (1 - blend.unknown_share)
    except (ValueError, ArithmeticError):  # a label's own event may be one that a user's model refuses
        return False
    then, new_found = np.array(blend.outranked_by) <= TAIL, int(np.count_nonzero(outranked_by <= TAIL))
    return not policy.needs_contest(len(then), then.sum() / max(len(then), 1), frauds, len(new_frauds), new_found)


def retrain(
    parent: Ensemble, rows: TrainingRows, spare: Matrix, toolbox: list[Candidate], seed: int, progress: Progress | None
) -> Ensemble | None:
    """The parent's models on new rows, or `None` if one has left the toolbox or can no longer be fitted.

    The scales of their scores are measured again, on the `spare` inliers if there are enough.
    """
    old, named = parent.plan, {each.name: each for each in (*toolbox, *for_outliers(toolbox))}
    chosen = [named[member.name] for member in parent.members if member.name in named]
    if not isinstance(old, Blend) or len(chosen) < len(parent.members):
        return None
    run, members, columns = TrainingRun(seed, len(chosen), progress), [], []
    half = replace(rows, inliers=rows.inliers[::2], outliers=rows.outliers[::2])
    try:
        for candidate in chosen:
            run.step(candidate.name)
            members.append(member := rows.fit(candidate, run.seed_for(candidate)))
            if len(spare) >= MOST_INLIERS // 2:
                columns.append(member.score(spare))
            else:  # a copy learns from half of the rows, and scores the others
                columns.append(half.fit(candidate, run.seed_for(candidate, 0)).score(rows.inliers[1::2]))
        blend = old
        if old.s1_member is not None:
            trial = run_trial(chosen[old.s1_member], rows, run)
            blend = structs.replace(old, outlier_s1=np.sort(trial.outliers).tolist())
    except FitError:
        return None
    run.finish()
    scores, cascade = np.column_stack(columns), parent.cascade
    blend = _remeasured(blend, scores)
    if cascade:
        cascade = renewed_cascade(cascade, old, blend, scores, members[cascade.gates[0]].score(rows.outliers))
    reason = (
        f"These models were trained again without a new contest. The leaderboard is that of the last one, which had "
        f"{len(old.outranked_by):,} labelled outliers."
    )
    summary = structs.replace(parent.summary, outliers=len(rows.outliers), reasons=[reason])
    return Ensemble(tuple(members), blend, summary, rows.inliers.shape[1], cascade=cascade)


def _remeasured(blend: Blend, inliers: Floats) -> Blend:
    def side(old: Side) -> Side:
        terms = [structs.replace(term, tail=Tail.fit(term.sign * inliers[:, term.member])) for term in old.terms]
        return Side.fit(terms, inliers)

    blend = structs.replace(blend, known=side(blend.known), unknown=blend.unknown and levelled(side(blend.unknown)))
    return blend if blend.weighted is None else with_weighting(blend, inliers)
