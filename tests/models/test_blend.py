import numpy as np
import pytest

from stream_icp.models.blend import Tail
from stream_icp.models.members import Candidate
from stream_icp.training.selection.criterion import choose_known, depths
from stream_icp.training.selection.cross_validation import Trial

RNG = np.random.default_rng(0)
SCORES = {
    "continuous": RNG.normal(size=1_000),
    "tied at the top": np.minimum(RNG.normal(3, size=1_000), 1.0),
    "tied at the bottom": np.maximum(RNG.normal(size=1_000), -1.0),
    "constant": np.ones(1_000),
    "infinite": np.r_[-np.inf, -np.inf, RNG.normal(size=997), np.inf],
    "few": np.array([0.0, 1.0, 2.0, 3.0]),
}


@pytest.mark.parametrize("kind", SCORES)
def test_surprise_is_finite_and_falls_as_the_score_rises(kind):
    grid = np.r_[-np.inf, -1e300, np.linspace(-50, 50, 2_001), 1e300, np.inf]
    tail = Tail.fit(SCORES[kind])
    for curve in (tail, tail.levelled(1.0, 3.0)):
        assert np.isfinite(curve(grid)).all()
        assert (np.diff(curve(grid)) <= 0).all()


@pytest.mark.parametrize("kind", ["continuous", "tied at the bottom", "constant"])
def test_a_score_below_every_inlier_is_as_surprising_as_the_sample_allows(kind):
    assert Tail.fit(SCORES[kind])(np.array([SCORES[kind].min() - 0.01])) >= np.log(1_001)


def test_an_exponential_tail_is_extended_correctly():
    tail = Tail.fit(-np.random.default_rng(0).exponential(size=50_000))
    assert tail(-np.array([1.0, 5.0, 20.0])) == pytest.approx([1, 5, 20], rel=0.1)


def test_a_levelled_tail_stops_rising_but_keeps_the_order():
    tail = Tail.fit(SCORES["continuous"])
    near, far = tail.levelled(1.0, 3.0)(np.array([-20.0, -40.0]))
    assert tail.surprises[0] + 3 < near < far < tail.surprises[0] + 3.5


def test_the_criterion_sees_only_the_extreme_tail():
    assert depths(np.arange(1_000.0), np.array([-1.0, 0.0, 30.0, 500.0])) == pytest.approx([1, 0.769, 0, 0], abs=1e-3)


def trial(name, outliers, cost=1.0, binary=True):
    return Trial(Candidate(name, binary), SCORES["continuous"], np.asarray(outliers, dtype=float), cost)


def weights(*trials):
    return {pick.trial.candidate.name: pick.sign * pick.weight for pick in choose_known(list(trials))}


def test_the_tail_beats_a_better_median():
    assert weights(trial("median", [-1.8] * 200), trial("tail", [-9.0, 0.0] * 100)) == {"tail": 1.0}


def test_the_same_lead_counts_for_more_with_more_labels():
    few, many = (
        weights(trial("better", [-9, -9, -9, -9, 0] * copies), trial("worse", [-9, -9, -9, -2.5, 0] * copies))
        for copies in (1, 10)
    )
    assert 0.5 < few["better"] < many["better"]


def test_between_models_that_tie_the_cheaper_is_taken():
    assert weights(trial("dear", [-9] * 200, cost=5), trial("cheap", [-9] * 200, cost=1)) == {"cheap": 1.0}
    assert weights(trial("dear", [-9] * 10, cost=50), trial("cheap", [-9] * 10, cost=1)) == {"cheap": 1.0}


def test_a_dear_model_is_taken_when_it_is_better():
    assert weights(trial("dear", [-9] * 50, cost=50), trial("cheap", [0] * 50, cost=1)) == {"dear": 1.0}


def test_only_one_class_models_are_flipped():
    assert weights(trial("binary", [9] * 50), trial("one-class", [9] * 50, binary=False)) == {"one-class": -1.0}
