import numpy as np
import pytest
from scipy import stats

from stream_icp.evaluation.intervals import share_interval

RUNS = 200
LEAST_COVERAGE = 0.95 - 3 * np.sqrt(0.95 * 0.05 / RUNS)


@pytest.mark.parametrize("caught", [0, 3, 20])
def test_equal_entities_give_the_exact_binomial_interval(caught):
    exact = stats.binomtest(caught, 20).proportion_ci()
    assert share_interval((np.arange(20) < caught).astype(float), np.ones(20)) == pytest.approx(exact, abs=0.015)


def test_nothing_gives_no_interval():
    assert share_interval(np.zeros(3), np.zeros(3)) is None


def coverage(by_card, difference):
    """A few cards have most of the frauds, and a card's frauds are caught or missed together."""
    random, covered = np.random.default_rng(0), 0
    for _ in range(RUNS):
        cards = np.repeat(np.arange(40), np.ceil(random.lognormal(0.5, 1.1, 40)).astype(int))
        amounts = random.lognormal(4, 0.7, len(cards))
        gain = (random.random(40) < 0.7).astype(float) - difference * (random.random(40) < 0.6)
        units = cards if by_card else np.arange(len(cards))
        low, high = share_interval(np.bincount(units, gain[cards] * amounts), np.bincount(units, amounts), -difference)
        covered += low <= 0.7 - 0.6 * difference <= high
    return covered / RUNS


@pytest.mark.parametrize("difference", [0, 1], ids=["a share", "a difference"])
def test_it_covers_the_truth_when_it_resamples_cards_and_not_when_it_resamples_payments(difference):
    assert coverage(True, difference) >= LEAST_COVERAGE > coverage(False, difference)
