import math

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_icp import Calibration, InputError
from stream_icp.conformal.online import (
    FULL,
    GRID,
    OnlineRule,
    OnlineSelector,
    OnlineState,
    shortfall,
)
from stream_icp.policy import MAX_PRICE, next_price
from tests.conformal import online_transcription

SIZES, LEVELS = (1, 20, 999, 9_999, 100_000, 10**9), (0.001, 0.1, 0.5, 0.99)
ALLOWANCES = (0, 100, 5_000, 300_000, math.inf)


def stream(random, count, size, share=0.005, drift=0.0):
    outlier = random.random(count) < share
    scores = random.normal(size=count) + np.where(outlier, np.where(random.random(count) < 0.6, 5, 2.5), drift)
    return (size + 1 - np.sort(random.normal(size=size)).searchsorted(scores)) / (size + 1), outlier


@pytest.mark.parametrize("seed", range(40))
def test_any_cut_into_calls_gives_exactly_the_decisions_of_the_rule_written_out(seed):
    random = np.random.default_rng(seed)
    size, alpha, allowance = int(random.choice(SIZES)), float(random.choice(LEVELS)), float(random.choice(ALLOWANCES))
    confidence = (None, 0.95)[seed % 2]
    p_values = random.random(900)
    p_values[random.random(900) < np.repeat(random.choice([0, 0.03, 0.6], 9), 100)] *= random.choice([1e-5, 0.03])
    p_values = np.ceil(p_values * (size + 1)) / (size + 1)
    rule, state, found, prices = OnlineRule(size, alpha, confidence, allowance), OnlineState(), [], []
    for part in np.split(p_values, np.sort(random.integers(900, size=6))):
        price = float(random.choice([1, 1, 2.7, MAX_PRICE]))
        flagged, thresholds, costs, state = rule.decide(state, part, price)
        state = msgspec.json.decode(msgspec.json.encode(state), type=OnlineState)
        found += zip(flagged.tolist(), thresholds.tolist(), costs.tolist(), strict=True)
        prices += [price] * len(part)
    expected, balance, accounts = online_transcription.decide(p_values, prices, size, alpha, confidence, allowance)
    assert found == expected
    assert (state.balance, state.accounts) == (balance, tuple(accounts))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    stretches=st.lists(
        st.tuples(
            st.lists(st.floats(0, 1) | st.floats(0, 0.03) | st.just(0.0), min_size=1, max_size=6),
            st.integers(1, 60),
            st.integers(0, 5_000),
            st.sampled_from(SIZES),
            st.floats(1, MAX_PRICE) | st.just(1.0),
        ),
        min_size=1,
        max_size=8,
    ),
    alpha=st.floats(1e-6, 0.999),
    confidence=st.none() | st.floats(0.5, 0.999),
    allowance=st.sampled_from(ALLOWANCES[:-1]),
)
def test_costs_never_exceed_the_start_the_flags_earnings_and_the_allowance(stretches, alpha, confidence, allowance):
    """Whatever the p-values, at every event, through refits and changes of price; and no cost is understated."""
    state, decided = OnlineState(), []
    for pattern, repeats, quiet, size, price in stretches:
        p_values = np.array(pattern * repeats + [1.0] * quiet)
        *columns, state = OnlineRule(size, alpha, confidence, allowance).decide(state, p_values, price)
        decided.append([*columns, p_values])
    flagged, thresholds, costs, p_values = map(np.concatenate, zip(*decided, strict=True))
    events = np.arange(1, len(costs) + 1)
    assert (costs.cumsum() <= 2 + alpha * (flagged.cumsum() - flagged) + allowance * events / 1e6 + 1e-8).all()
    assert (costs >= thresholds * (1 - 1e-12)).all()
    assert (p_values[flagged] <= thresholds[flagged]).all()


def test_an_empty_balance_screens_nothing_however_good_the_shadow_accounts():
    rule = OnlineRule(99_999, 0.9, allowance=0)
    broke = OnlineState(0, (FULL,) * len(GRID))
    assert rule.decide(broke, np.full(5, 1e-5)).thresholds.max() == 0
    assert rule.decide(OnlineState(accounts=broke.accounts), np.full(5, 1e-5)).flagged.all()


def test_the_fullest_state_fits_a_checkpoint():
    assert len(msgspec.json.encode(OnlineState(2**80, (FULL,) * len(GRID)))) < 1_200


def false_share_and_error(counts):
    false, flags = np.array(counts).T
    share = false.sum() / flags.sum()
    return share, np.std(false - share * flags, ddof=1) * math.sqrt(len(flags)) / flags.sum()


def test_the_whole_queue_stays_at_the_level_unless_costs_are_understated():
    honest, understated = [], []
    for seed in range(20):
        p_values, outlier = stream(np.random.default_rng(seed), 30_000, 100_000)
        for counts, scale in ((honest, 1), (understated, 3)):
            flagged = OnlineSelector(100_000).select(p_values / scale)
            counts.append(((flagged & ~outlier).sum(), flagged.sum()))
        assert flagged[outlier].mean() > 0.5
    share, error = false_share_and_error(honest)
    assert 0.05 < share <= 0.1 + 2 * error
    share, error = false_share_and_error(understated)
    assert share > 0.1 + 2 * error


def test_the_price_is_bounded_and_never_switches_off_the_smallest_threshold():
    price = 1.0
    for _ in range(1_000):
        price = next_price(price, True, 0.1)
    assert price == MAX_PRICE
    p_values = np.full(200_000, 0.5)
    p_values[-1] = 1 / 10_001
    assert OnlineRule(10_000, 0.1).decide(OnlineState(), p_values, price).flagged[-1]
    assert next_price(price, False, 0.1) == pytest.approx(MAX_PRICE * math.exp(-0.01))
    assert next_price(1.0, False, 0.1) == 1


@pytest.mark.parametrize(("confidence", "enough"), [(None, 9_999), (0.95, 29_956)])
def test_the_shortfall_names_the_size_from_which_a_lone_outlier_is_flagged(confidence, enough):
    assert shortfall(enough, 0.1, confidence) is None
    assert OnlineSelector(enough, 0.1, confidence).select([1 / (enough + 1)]).all()
    assert f"at least {enough:,} inliers" in shortfall(enough - 1, 0.1, confidence)
    assert not OnlineSelector(enough - 1, 0.1, confidence).select([1 / enough]).any()
    assert "allowance above 0" in shortfall(enough, 0.1, confidence, 0)


def test_a_selector_remembers_and_a_refused_call_leaves_no_trace():
    p_values, _ = stream(np.random.default_rng(0), 2_000, 999, share=0.1)
    selector, parts = OnlineSelector(np.int64(999)), []
    for part in np.split(p_values, [0, 1, 700]):
        parts.append(selector.select(part.tolist()))
        for bad in ([0.001, 1.5], [-0.1], [math.nan], [[0.1]], 0.1, ["a"]):
            with pytest.raises(InputError, match="p_values"):
                selector.select(bad)
    whole = OnlineSelector(999).select(p_values)
    assert whole.sum() > 50
    assert np.concatenate(parts).tolist() == whole.tolist()


@pytest.mark.parametrize(
    "bad", [{"calibration_size": 0}, {"calibration_size": 9.5}, {"alpha": 1}, {"confidence": 95}, {"confidence": 0.05}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        OnlineSelector(**{"calibration_size": 100, **bad})


def test_the_windowed_select_points_at_the_selector():
    with pytest.raises(InputError, match="OnlineSelector"):
        Calibration([1, 2, 3]).select([0], procedure="online")
