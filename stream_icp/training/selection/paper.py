"""Training for the paper preset: Algorithm 2 of Liang, Sesia and Sun, with half of the outliers held out."""

from stream_icp.models.ensemble import Ensemble, PaperPlan
from stream_icp.models.members import Candidate, FitError, Member
from stream_icp.models.settings import FitSettings, Weighting
from stream_icp.models.summary import Summary
from stream_icp.models.training_rows import TrainingRows
from stream_icp.training.selection.run import Progress, TrainingRun, for_outliers

_CRITERIA = {
    "rank-sum": "rank-sum (AUC) of calibration inliers against calibration outliers",
    "median": "difference of median scores between calibration inliers and outliers",
}


def train_paper(
    rows: TrainingRows, toolbox: list[Candidate], settings: FitSettings, progress: Progress | None
) -> Ensemble:
    warnings = []
    if not len(rows.outliers):
        toolbox = [candidate for candidate in toolbox if candidate.frozen or not candidate.binary]
        warnings.append(
            "With fewer than two labelled outliers, the paper preset uses no binary model and no weighting."
        )
    elif settings.weighting is not Weighting.NEVER:
        toolbox = toolbox + for_outliers(toolbox)
    if not len(rows.held_out):
        # Nothing can choose between models, so the first that fits is used, and a general-purpose one goes first.
        toolbox = sorted(toolbox, key=lambda candidate: (not candidate.frozen, candidate.model != "isolation-forest"))

    run = TrainingRun(settings.seed, len(toolbox), progress)
    members: list[Member] = []
    for candidate in toolbox:
        run.step(candidate.name)
        try:
            members.append(rows.fit(candidate, run.seed_for(candidate)))
        except FitError as error:
            run.leave_out(candidate, error)
        if members and not len(rows.held_out):
            break
    s0_count = sum(not member.candidate.on_outliers for member in members)
    if not s0_count:
        raise run.nothing_fits()
    if settings.weighting is Weighting.ALWAYS and s0_count == len(members):
        warnings.append("P-values are not weighted: no one-class model could be trained on the outliers.")

    plan = PaperPlan(s0_count, settings.criterion, [member.score(rows.held_out).tolist() for member in members])
    summary = Summary(
        preset=settings.preset.value,
        seed=settings.seed,
        training_inliers=len(rows.inliers),
        outliers=len(rows.outliers) + len(rows.held_out),
        criterion=_CRITERIA[settings.criterion],
        leaderboard=run.left_out,
        selected=[],
        warnings=run.warnings() + warnings,
    )
    run.finish()
    return Ensemble(tuple(members), plan, summary, rows.inliers.shape[1])
