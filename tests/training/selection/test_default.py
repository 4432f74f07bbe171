import numpy as np
import pytest
from sklearn.base import BaseEstimator

from stream_icp import InputError, IntegrativeDetector
from stream_icp.models.members import Candidate
from stream_icp.models.settings import FitSettings
from stream_icp.models.summary import Role
from stream_icp.models.toolbox import own_toolbox
from stream_icp.training.selection.blending import choose_blend
from stream_icp.training.selection.cross_validation import Trial
from stream_icp.training.selection.presets import train
from tests.models.samples import TINY, fitted, roles, sample


@pytest.mark.parametrize("labels", [0, 1, 2, 5, 60])
def test_it_finds_clear_outliers_with_any_number_of_labels(labels):
    detector = IntegrativeDetector(random_state=0).fit(*sample(0, outliers=labels, shift=4))
    rows, truth = sample(1, inliers=80, outliers=20, shift=4)
    assert detector.select(rows)[truth == 1].mean() >= 0.9
    u1 = detector.p_outlier(rows)
    if labels:
        assert u1[truth == 0].mean() <= u1[truth == 1].mean()
        assert detector.informativeness_ < 1
    else:
        assert np.isnan(u1).all()
        assert detector.informativeness_ is None


@pytest.mark.parametrize("kind", ["constant", "duplicates", "huge", "wide", "fewest"])
def test_awkward_history_fits(kind):
    rows, labels = sample(0, inliers=10 if kind == "fewest" else 60, outliers=6, width=200 if kind == "wide" else 3)
    rows = {"constant": rows * 0, "duplicates": np.sign(rows), "huge": rows * 1e300}.get(kind, rows)
    p_values = fitted(rows, labels)[0].score(rows)[:, 0]
    assert ((p_values > 0) & (p_values <= 1)).all()
    if kind == "constant":
        assert (p_values == 1).all()


def unlabelled_recall(seed, share):
    rng = np.random.default_rng(seed)
    known, new = 6 * np.eye(8)[0], -9 * np.eye(8)[1]
    history = np.vstack([rng.normal(size=(5_000, 8)), known + rng.normal(size=(50, 8))])
    toolbox = ["logistic", "gaussian", "clusters"] if share else ["logistic"]
    model, _ = fitted(history, np.repeat([0, 1], [5_000, 50]), toolbox=toolbox, unknown_share=share, seed=seed)
    window = rng.normal(size=(1_000, 8))
    window[:10] += new
    window[10:20] += known
    return model.select(model.score(window))[:10].mean()


def test_a_share_of_the_budget_finds_a_kind_that_nobody_labelled():
    assert np.mean([unlabelled_recall(seed, 0.2) for seed in range(8)]) >= 0.8
    assert np.mean([unlabelled_recall(seed, 0.0) for seed in range(8)]) <= 0.1


def test_the_share_decides_which_models_are_used():
    none, whole = (fitted(*sample(0), toolbox=TINY, unknown_share=share)[0].summary for share in (0, 1))
    assert not {Role.UNKNOWN, Role.BOTH} & set(roles(none).values())
    assert (roles(whole)["gaussian"], roles(whole)["logistic"]) == (Role.UNKNOWN, Role.NONE)


def test_outliers_more_central_than_the_inliers_are_found_by_a_flipped_model():
    rows, labels = sample(0, inliers=1_000, outliers=50, shift=0, width=30)
    rows[labels == 1] *= 0.3
    model, _ = fitted(rows, labels, toolbox=TINY)
    assert np.median(model.score(0.3 * sample(1, width=30, outliers=0)[0])[:, 0]) < 0.005


@pytest.mark.parametrize("weighting", ["always", "never"])
def test_weighting_follows_the_setting_and_u1_is_reported_either_way(weighting):
    model, _ = fitted(*sample(0, shift=1), toolbox=TINY, weighting=weighting)
    p_values, u0, u1 = model.score(sample(1, shift=1)[0])[:, :3].T
    assert model.summary.weighted is (weighting == "always") is (not np.array_equal(p_values, u0))
    assert ((u1 > 0) & (u1 <= 1)).all()


@pytest.mark.parametrize("telling", [True, False])
def test_auto_weights_only_on_evidence(telling):
    rng = np.random.default_rng(0)
    s0 = Trial(Candidate("s0", True), rng.normal(size=3_000), rng.normal(-2, size=200), 1)
    s1 = Trial(Candidate("s1", False, on_outliers=True), rng.normal(size=3_000), rng.normal(3 * telling, size=200), 1)
    assert (choose_blend([s0, s1], FitSettings()).blend.weighted is not None) is telling


def test_weighting_that_cannot_be_done_is_a_warning():
    summary = fitted(*sample(0, outliers=2), toolbox=TINY, weighting="always")[0].summary
    assert not summary.weighted
    assert any("not weighted" in warning for warning in summary.warnings)


def test_weak_columns_and_short_history_are_each_explained():
    weak, short, good = (
        fitted(*sample(0, inliers=inliers, outliers=100, shift=shift), toolbox=TINY)[0].summary
        for inliers, shift in ((6_000, 0.3), (200, 3), (6_000, 3))
    )
    assert ["too weak" in warning for warning in weak.warnings] == [True]
    assert ["120 calibration inliers" in warning for warning in short.warnings] == [True]
    assert (good.weak, good.warnings) == (False, [])
    assert good.expected_recall > 0.9


class Choosy(BaseEstimator):
    """Fits a fold of 240 training inliers, but not all of them."""

    def fit(self, X):
        if len(X) == 240:
            raise MemoryError("too many rows")
        return self

    def score_samples(self, X):
        return -np.abs(X).sum(axis=1)


def test_a_model_that_fails_only_at_the_end_is_left_out():
    with pytest.warns(UserWarning, match="'Choosy' is left out.*too many rows"):
        detector = IntegrativeDetector(toolbox=[Choosy(), "logistic"], random_state=0).fit(*sample(0))
    assert roles(detector.summary_)["Choosy"] is Role.LEFT_OUT
    assert detector.select(sample(1, inliers=80, outliers=20)[0])[80:].mean() > 0.8


def test_binary_models_alone_need_labels():
    with pytest.raises(InputError, match="Binary models need labelled outliers"):
        fitted(*sample(0, outliers=0), toolbox=["logistic"])


def test_progress_runs_to_its_total_and_long_history_is_sampled():
    rows, labels = sample(0, inliers=25_000)
    steps = []
    ensemble = train(rows[labels == 0], rows[labels == 1], FitSettings(toolbox=TINY), lambda *step: steps.append(step))
    assert [done for _, done, _ in steps] == list(range(steps[-1][2] + 1))
    assert ensemble.summary.training_inliers == 25_000
    assert "random 20,000" in ensemble.summary.reasons[-1]


@pytest.mark.parametrize(("labels", "forest"), [(499, True), (500, False)])
def test_with_many_labels_larger_boosting_takes_the_place_of_the_forest(labels, forest):
    names = {candidate.name for candidate in own_toolbox(FitSettings(), labels)}
    assert ("random-forest" in names, "large gradient-boosting" in names) == (forest, not forest)
    assert [each.name for each in own_toolbox(FitSettings(toolbox=("random-forest",)), labels)] == ["random-forest"]
