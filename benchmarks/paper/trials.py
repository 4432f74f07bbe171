"""One run of each comparison: fit on a labelled sample, flag a test sample, and count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.paper.populations import Sample
from stream_icp.conformal.arrays import Mask
from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.model_choice import ModelChoice, ModelScores
from stream_icp.estimators.detector import IntegrativeDetector
from stream_icp.estimators.transductive import TransductiveDetector
from stream_icp.models.calibrated import Model, calibrate
from stream_icp.models.ensemble import PaperPlan
from stream_icp.models.settings import FitSettings, Preset
from stream_icp.training.history.split import split_inliers
from stream_icp.training.selection.presets import train

ALPHA = 0.1
SMALL_WINDOW = 10
# TCV+ refits for each event, so both sides of that comparison get three quick models of the twelve.
QUICK_TOOLBOX = ("one-class-svm", "local-outlier-factor", "naive-bayes")


class Outcome(NamedTuple):
    method: str
    variant: str
    """The model behind an oracle's outcome. The variant with the best mean recall stands for the method."""
    recall: float
    fdr: float


def _outcome(method: str, flags: Mask, outlying: Mask, variant: str = "") -> Outcome:
    """`flags` is one window, or a matrix of windows over which the false share is averaged."""
    false_share = (flags & ~outlying).sum(axis=-1) / np.maximum(flags.sum(axis=-1), 1)
    return Outcome(method, variant, float(flags[outlying].mean()), float(np.mean(false_share)))


def _paper_model(labelled: Sample, seed: int) -> Model:
    """What `IntegrativeDetector` builds, kept open so that the rival methods can reuse its trained models."""
    settings, inliers = FitSettings(preset=Preset.PAPER, seed=seed), labelled.rows[~labelled.outlying]
    training, calibration = split_inliers(len(inliers), settings)
    return calibrate(train(inliers[training], labelled.rows[labelled.outlying], settings), inliers[calibration])


def headline(labelled: Sample, test: Sample, seed: int) -> Iterator[Outcome]:
    """The public detector under every procedure."""
    detector = IntegrativeDetector("paper", random_state=seed).fit(*labelled)
    for procedure in ("storey", "bh", "conditional", "conditional-paper", "by"):
        yield _outcome(procedure, detector.select(test.rows, ALPHA, procedure), test.outlying)


def against_rivals(labelled: Sample, test: Sample, seed: int) -> Iterator[Outcome]:
    """Algorithm 2 against the unweighted ensemble and each single model, within each family of models."""
    model = _paper_model(labelled, seed)
    yield _outcome("integrative", model.select(model.score(test.rows), ALPHA, "storey"), test.outlying)

    plan = model.ensemble.plan
    assert isinstance(plan, PaperPlan)
    members = model.ensemble.members[: plan.s0_count]
    scores = model.ensemble.scores(test.rows, range(len(members)))
    for family, binary in (("one-class", False), ("binary", True)):
        columns = [k for k, member in enumerate(members) if member.candidate.binary == binary]
        entrants = [
            ModelScores(members[k].name, model.calibration_scores[:, k], plan.outlier_scores[k], flip=not binary)
            for k in columns
        ]
        ensemble = ModelChoice(entrants)
        flags = ensemble.select(scores[:, [columns[k] for k in ensemble.s0_contenders]], None, ALPHA, "storey")
        yield _outcome(f"{family} ensemble", flags, test.outlying)
        for column, entrant in zip(columns, entrants, strict=True):
            flags = Calibration(entrant.inlier_scores).select(scores[:, column], None, ALPHA, "storey")
            yield _outcome(f"{family} oracle", flags, test.outlying, entrant.name)


def procedures(labelled: Sample, test: Sample, seed: int) -> Iterator[Outcome]:
    """The procedures on the test sample cut at random into small windows."""
    model, rng = _paper_model(labelled, seed), np.random.default_rng([seed, 2])
    scored, windows = model.score(test.rows), rng.permutation(len(test.rows)).reshape(-1, SMALL_WINDOW)
    for procedure in ("bh", "conditional", "conditional-paper", "by"):
        flags = np.array([model.select(scored[window], ALPHA, procedure, rng) for window in windows])
        yield _outcome(procedure, flags, test.outlying[windows])


def transductive(labelled: Sample, test: Sample, seed: int) -> Iterator[Outcome]:
    """Five-fold TCV+ against half splits, with the same models."""
    for method, detector in (
        ("TCV+", TransductiveDetector(QUICK_TOOLBOX, progress=False, random_state=seed)),
        ("split", IntegrativeDetector("paper", toolbox=QUICK_TOOLBOX, random_state=seed)),
    ):
        yield _outcome(method, detector.fit(*labelled).select(test.rows, ALPHA, "storey"), test.outlying)
