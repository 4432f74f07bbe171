"""The excess of false flags when inliers look odd at the times of fraud."""

import numpy as np
import pytest
from scipy.stats import rankdata

from stream_icp.conformal.online import OnlineRule, OnlineState
from stream_icp.conformal.surcharge import surcharge

SIZE = 40_000


def traffic(seed, odd_at_night):
    """P-values that are uniform over the inliers, and which events are fraud. That comes only at night."""
    random = np.random.default_rng(seed)
    night = np.arange(SIZE) % 1_000 < 250
    fraud = night & (random.random(SIZE) < 0.06)
    p_values = np.full(SIZE, 1 / (SIZE - fraud.sum() + 1))
    p_values[~fraud] *= rankdata((random.random(SIZE) / np.where(night, odd_at_night, 1))[~fraud])
    return p_values, fraud


def measured(seed, odd_at_night):
    p_values, fraud = traffic(seed, odd_at_night)
    return surcharge(p_values[~fraud], np.flatnonzero(~fraud), np.flatnonzero(fraud))


def test_there_is_none_while_inliers_are_alike_at_all_times():
    assert [measured(seed, 1) for seed in range(10)] == [1] * 10


def test_as_a_price_it_brings_the_false_share_of_later_traffic_back_to_the_level():
    shares = []
    for seed in range(6):
        p_values, fraud = traffic(100 + seed, 4)
        rule, prices = OnlineRule(int((~fraud).sum()), 0.3), (1.0, measured(seed, 4))
        shares.append([1 - fraud[rule.decide(OnlineState(), p_values, price).flagged].mean() for price in prices])
    plain, priced = np.mean(shares, axis=0)
    assert plain > 0.38
    assert priced == pytest.approx(0.3, abs=0.04)
