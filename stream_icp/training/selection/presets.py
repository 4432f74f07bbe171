"""Train a preset. Calibration inliers never come here, which is what keeps the p-values valid."""

from dataclasses import replace

from msgspec import structs
from threadpoolctl import threadpool_limits

from stream_icp.errors import InputError
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import Candidate
from stream_icp.models.settings import FitSettings, Preset
from stream_icp.models.toolbox import own_toolbox
from stream_icp.models.training_rows import TrainingRows
from stream_icp.models.with_raw import Matrix
from stream_icp.training.selection.default import train_default
from stream_icp.training.selection.frozen import check_frozen
from stream_icp.training.selection.paper import train_paper
from stream_icp.training.selection.retraining import retrain
from stream_icp.training.selection.run import Progress
from stream_icp.training.selection.tails import spare_inliers, with_measured_tails


def train(
    inliers: Matrix,
    outliers: Matrix,
    settings: FitSettings,
    progress: Progress | None = None,
    toolbox: list[Candidate] | None = None,
    newest: Matrix | None = None,
    parent: Ensemble | None = None,
) -> Ensemble:
    """`toolbox` stands in for the one in `settings`, which can hold built-in models only.

    With a `parent`, only the models that it has are trained, if they can be.
    """
    if not inliers.shape[1]:
        raise InputError("There is no feature to learn from.")
    rows = TrainingRows.draw(inliers, outliers, settings.preset, settings.seed, newest)
    preset = train_paper if settings.preset is Preset.PAPER else train_default
    toolbox = toolbox or own_toolbox(settings, len(outliers))
    # One thread makes the result the same on any number of cores, and leaves the others to the stream during a refit.
    with threadpool_limits(limits=1):
        warnings = check_frozen(toolbox, rows)
        spare = spare_inliers(inliers, len(outliers), settings)
        retrained = parent and retrain(parent, rows, spare, toolbox, settings.seed, progress)
        ensemble = retrained or with_measured_tails(preset(rows, toolbox, settings, progress), spare)
    reasons, warnings = ensemble.summary.reasons, list(dict.fromkeys(warnings + ensemble.summary.warnings))
    if len(rows.inliers) < len(inliers):
        reasons = [*reasons, f"The models learn from a random {len(rows.inliers):,} of the training inliers."]
    summary = structs.replace(ensemble.summary, training_inliers=len(inliers), reasons=reasons, warnings=warnings)
    return replace(ensemble, summary=summary)
