"""Training for the default preset: try every model out of fold, blend the best, and train those on everything."""

from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import Candidate, FitError, Member
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.settings import FitSettings, Weighting
from stream_icp.models.training_rows import TrainingRows
from stream_icp.training.selection.blending import choose_blend
from stream_icp.training.selection.cascade import with_cascade
from stream_icp.training.selection.cross_validation import Trial, try_out
from stream_icp.training.selection.explanation import summarise
from stream_icp.training.selection.run import Progress, TrainingRun, for_outliers

_FEWEST_TO_MODEL = 5


def train_default(
    rows: TrainingRows, toolbox: list[Candidate], settings: FitSettings, progress: Progress | None
) -> Ensemble:
    alone = toolbox[0].frozen and settings.toolbox is None and isinstance(toolbox[0].estimator, OutsideModel)
    if not len(rows.outliers):
        toolbox = [candidate for candidate in toolbox if candidate.frozen or not candidate.binary]
    elif len(rows.outliers) >= _FEWEST_TO_MODEL and (not alone or settings.weighting is Weighting.ALWAYS):
        toolbox = toolbox + for_outliers(toolbox)
    run = TrainingRun(settings.seed, len(toolbox) + 1, progress)
    trials = try_out(toolbox, rows, run)
    run.step("final models")
    members: dict[Trial, Member] = {}
    while not all(trial.candidate.on_outliers for trial in trials):
        chosen, cascade = with_cascade(choose_blend(trials, settings, alone), trials)
        for trial in chosen.members:
            try:
                if trial not in members:
                    members[trial] = rows.fit(trial.candidate, run.seed_for(trial.candidate))
            except FitError as error:  # It fitted on every fold but not on all the rows: choose again without it.
                run.leave_out(trial.candidate, error)
                trials.remove(trial)
                break
        else:
            run.finish()
            summary = summarise(chosen, trials, settings, run, cascade)
            return Ensemble(
                tuple(members[trial] for trial in chosen.members),
                chosen.blend,
                summary,
                rows.inliers.shape[1],
                cascade=cascade,
            )
    raise run.nothing_fits()
