"""Train again the models that the last contest chose, with the weights that it gave them."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_icp import policy
from stream_icp.inputs.rows import Rows
from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend, Side, Tail
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import Candidate, FitError, Member
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.training_rows import MOST_INLIERS, TrainingRows
from stream_icp.models.with_raw import Matrix
from stream_icp.plurals import counted
from stream_icp.training.selection.blending import levelled, with_weighting
from stream_icp.training.selection.cascade import renewed_cascade
from stream_icp.training.selection.criterion import TAIL
from stream_icp.training.selection.cross_validation import run_trial
from stream_icp.training.selection.run import Progress, TrainingRun, for_outliers

_PROBE_ROWS = 500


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
    """The parent's models on new rows, or `None` if one has left the toolbox or can no longer be fitted."""
    old, named = parent.plan, {each.name: each for each in (*toolbox, *for_outliers(toolbox))}
    chosen = [named[member.name] for member in parent.members if member.name in named]
    if not isinstance(old, Blend) or len(chosen) < len(parent.members):
        return None
    run, members = TrainingRun(seed, len(chosen), progress), []
    labels = counted(len(old.outranked_by), "labelled outlier")
    reason = f"There was no new contest. The leaderboard is of the last, on {labels}."
    summary = structs.replace(parent.summary, outliers=len(rows.outliers), reasons=[reason])
    try:
        for candidate in chosen:
            run.step(candidate.name)
            members.append(rows.fit(candidate, run.seed_for(candidate)))
        run.finish()
        if _score_alike(parent, members, rows.inliers[:_PROBE_ROWS]):  # there was nothing new to learn
            return replace(parent, members=tuple(members), summary=summary)
        scores, blend = np.column_stack([_held_out_scores(each, rows, spare, run) for each in members]), old
        if old.s1_member is not None:
            trial = run_trial(chosen[old.s1_member], rows, run)
            blend = structs.replace(old, outlier_s1=np.sort(trial.outliers).tolist())
    except FitError:
        return None
    blend, cascade = _remeasured(blend, scores), parent.cascade
    if cascade:
        cascade = renewed_cascade(cascade, old, blend, scores, members[cascade.gates[0]].score(rows.outliers))
    return Ensemble(tuple(members), blend, summary, rows.inliers.shape[1], cascade=cascade)


def _score_alike(parent: Ensemble, members: list[Member], probe: Matrix) -> bool:
    pairs = zip(parent.members, members, strict=True)
    return parent.features == probe.shape[1] and all(np.array_equal(a.score(probe), b.score(probe)) for a, b in pairs)


def _held_out_scores(member: Member, rows: TrainingRows, spare: Matrix, run: TrainingRun) -> Floats:
    """Of the spare inliers. If those are few, a copy learns from half of the rows and scores the other inliers."""
    if len(spare) >= MOST_INLIERS // 2:
        return member.score(spare)
    half = replace(rows, inliers=rows.inliers[::2], outliers=rows.outliers[::2])
    return half.fit(member.candidate, run.seed_for(member.candidate, 0)).score(rows.inliers[1::2])


def _remeasured(blend: Blend, inliers: Floats) -> Blend:
    def side(old: Side) -> Side:
        terms = [structs.replace(term, tail=Tail.fit(term.sign * inliers[:, term.member])) for term in old.terms]
        return Side.fit(terms, inliers)

    blend = structs.replace(blend, known=side(blend.known), unknown=blend.unknown and levelled(side(blend.unknown)))
    return blend if blend.weighted is None else with_weighting(blend, inliers)
