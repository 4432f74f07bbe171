"""The rule of `online` on p-values alone: its level, its cases, its budget and its blocks."""

import math

import numpy as np
import pytest

from devtools.p_values import ranked, screen_p_values, uniform_forecast
from stream_icp import OnlineSelector, policy
from stream_icp.inputs.rows import Rows
from stream_icp.screening.forecast import Forecast, _beside
from stream_icp.screening.tally import StreamTime
from stream_icp.store.examples import Examples

SIZE, DAY = 100_000, 86_400
FORECAST = uniform_forecast(SIZE)


def p_values_of(random, scores, size=SIZE):
    return (size + 1 - np.sort(random.normal(size=size)).searchsorted(scores)) / (size + 1)


def stream(seed, count, share=0.005, drift=0.0, size=SIZE):
    random = np.random.default_rng(seed)
    fraud = random.random(count) < share
    scores = random.normal(size=count) + np.where(fraud, np.where(random.random(count) < 0.6, 5, 2.5), drift)
    return p_values_of(random, scores, size), fraud


def bursty(seed, days=20, a_day=1_000, share=0.004):
    """Uniform p-values, though most small ones come ten in a row on one card. Each fraud is on a card of its own."""
    random, count = np.random.default_rng(seed), days * a_day
    scores, cards = random.normal(size=count), np.arange(1, count + 1)
    bursts = np.flatnonzero(np.repeat(random.random(count // 10) < 0.7, 10))
    scores[bursts], cards[bursts] = scores[bursts // 10 * 10], cards[bursts // 10 * 10]
    fraud = random.random(count) < share
    scores[fraud], cards[fraud] = random.normal(4, 1, fraud.sum()), count + 1 + np.flatnonzero(fraud)
    return ranked(p_values_of(random, scores), np.arange(count) * DAY / a_day, cards), fraud


def share_and_error(counts):
    cases, false = np.array(counts).T
    share = false.sum() / cases.sum()
    return share, np.std(false - share * cases, ddof=1) * math.sqrt(len(cases)) / cases.sum()


def test_the_queue_stays_at_the_level_unless_costs_are_understated():
    honest, understated = [], []
    for seed in range(20):
        p_values, fraud = stream(seed, 30_000)
        for counts, scale in ((honest, 1), (understated, 3)):
            outcome = screen_p_values(ranked(p_values / scale), FORECAST)
            counts.append(outcome.cases_and_false(fraud))
            assert outcome.flagged[fraud].mean() > 0.45
    share, error = share_and_error(honest)
    assert 0.05 < share <= 0.1 + 2 * error
    share, error = share_and_error(understated)
    assert share > 0.1 + 2 * error


def test_honest_bursts_leave_the_level_of_cases_but_fool_the_selector():
    slow, selector = [], []
    for seed in range(12):
        events, fraud = bursty(seed)
        slow.append(screen_p_values(events, FORECAST, cases=DAY).cases_and_false(fraud))
        flagged = OnlineSelector(SIZE).select(events.p_values)
        selector.append((len(set(events.entities[flagged])), len(set(events.entities[flagged & ~fraud]))))
    share, error = share_and_error(slow)
    assert share <= 0.1 + 2 * error
    assert sum(cases for cases, _ in slow) > 12 * 30
    share, error = share_and_error(selector)
    assert share > 0.1 + 2 * error


def test_verdicts_bring_a_drifted_queue_back():
    results = {True: [], False: []}
    for seed in range(4):
        p_values, fraud = stream(seed, 40_000, share=0.02, drift=0.6)

        def price(start, flagged, fraud=fraud):
            value, due = 1.0, max(start - 2_000, 0)
            for is_fraud in fraud[:due][flagged[:due]]:
                value = policy.next_price(value, not is_fraud, 0.1)
            return value

        for reviewed, counts in results.items():
            flagged = screen_p_values(ranked(p_values), FORECAST, **({"price": price} if reviewed else {})).flagged
            counts.append((flagged[20_000:].sum(), (flagged & ~fraud)[20_000:].sum()))
    share, error = share_and_error(results[True])
    assert share <= 0.1 + 3 * error
    share, error = share_and_error(results[False])
    assert share > 0.1 + 3 * error


@pytest.mark.parametrize("size", [3_000, 9_000, 11_000, 100_000])
def test_the_highest_price_never_stops_blatant_fraud_from_being_flagged(size):
    p_values, fraud = stream(0, 50_000, share=0.02, size=size)
    outcome = screen_p_values(ranked(p_values), uniform_forecast(size), price=lambda *_: policy.MAX_PRICE)
    assert outcome.flagged[fraud & (p_values < 1.5 / (size + 1))].mean() > 0.9


def test_drift_stops_at_the_ceiling_and_says_so():
    random = np.random.default_rng(0)
    p_values = random.random(50_000) * np.where(random.random(50_000) < 0.3, 0.02, 1)
    free, held = (screen_p_values(ranked(p_values), FORECAST, fraud_rate=rate) for rate in (None, 0.005))
    assert free.flagged.mean() > 0.25
    assert 0 < held.thresholds.max() <= 2 * 0.005 * 0.1 / 0.9
    assert np.mean([each.thresholds.at_ceiling for each in held.windows]) > 0.8


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_blatant_fraud_is_caught_under_the_ceiling_and_only_an_attack_reaches_it(share):
    random = np.random.default_rng(0)
    fraud = random.random(50_000) < share
    p_values = p_values_of(random, random.normal(size=50_000) + 6 * fraud)
    outcome = screen_p_values(ranked(p_values), FORECAST, fraud_rate=0.01)
    assert outcome.flagged[fraud].mean() > 0.95
    assert any(each.thresholds.at_ceiling for each in outcome.windows) == (share > 0.01)


def test_a_case_lasts_while_its_cards_flags_are_close_together():
    hours, cards = [0, 1, 2, 25, 26.5, 49, 74, 74], [7, 8, 7, 7, 0, 7, 7, 0]
    events = ranked(np.full(8, 1 / (SIZE + 1)), np.array(hours) * 3_600, cards)
    alerts = screen_p_values(events, FORECAST, cases=DAY).alerts
    assert [alerts[row].case.id for row in range(8)] == [0, 1, 0, 0, 4, 0, 6, 7]
    assert [row for row in range(8) if alerts[row].opens_case] == [0, 1, 4, 6, 7]
    assert all(each.opens_case for each in screen_p_values(events, FORECAST, cases=0).alerts.values())


def test_a_case_that_opens_after_days_of_silence_stays_open():
    events = ranked(np.full(4, 1 / (SIZE + 1)), np.array([0, 240, 242, 244]) * 3_600, [1, 2, 2, 2])
    assert [each.case.id for each in screen_p_values(events, FORECAST, cases=DAY).alerts.values()] == [0, 1, 1, 1]


def daily(seed, days, a_day=1_000):
    p_values, fraud = stream(seed, days * a_day)
    return ranked(p_values, np.arange(days * a_day) * DAY / a_day), fraud


def reviews_by_day(events, outcome):
    rows = [row for row, alert in outcome.alerts.items() if alert.opens_case and alert.action == "review"]
    return np.bincount((events.times[rows] // DAY).astype(int), minlength=int(events.times[-1] // DAY) + 1)


@pytest.mark.parametrize("budget", [3, 30, 300])
@pytest.mark.parametrize("events_per_day", [None, 200, 1_000, 5_000])
def test_a_budget_is_used_whatever_history_said_of_the_traffic(budget, events_per_day):
    events, _ = daily(budget, 40)
    outcome = screen_p_values(events, uniform_forecast(SIZE, events_per_day), budget=budget)
    assert 0.9 <= reviews_by_day(events, outcome).mean() / budget <= 1.03


def test_an_attack_cannot_overspend_is_not_silent_and_the_budget_is_used_again_after_it():
    events, _ = daily(0, 40)
    attacked = (events.times // DAY == 10) & (np.arange(40_000) % 2 == 0)
    events = ranked(np.where(attacked, 1 / (SIZE + 1), events.p_values), events.times)
    outcome = screen_p_values(events, uniform_forecast(SIZE, 1_000), budget=20)
    spent = np.append(0, reviews_by_day(events, outcome).cumsum())
    assert all((spent[days:] - spent[:-days]).max() <= 20 * (days + 3) for days in range(1, 40))
    assert sum(each.held_back for each in outcome.windows) > 0
    assert reviews_by_day(events, outcome)[17:].mean() > 0.9 * 20
    assert (outcome.flagged == (events.p_values <= outcome.thresholds)).all()


@pytest.mark.parametrize("amount", [1.0, 1.15, 1.3, 1.45])
def test_a_budget_is_used_when_far_more_events_share_the_highest_priority(amount):
    events, _ = daily(0, 40)
    p_values = np.where(np.arange(40_000) % 5 == 0, 1 / (SIZE + 1), events.p_values)
    events = ranked(p_values, events.times, amounts=np.full(40_000, amount))
    outcome = screen_p_values(events, uniform_forecast(SIZE, 1_000), budget=20)
    assert 0.9 <= reviews_by_day(events, outcome).mean() / 20 <= 1.03


def test_a_spent_budget_holds_back_no_block_and_no_flag_of_an_open_case():
    times = np.arange(3_000) * 60.0
    p_values, cards = np.where(np.arange(3_000) % 3, 0.5, 1 / (SIZE + 1)), np.arange(1, 3_001)
    p_values[2_000], cards[2_000] = 2 / (SIZE + 1), cards[1_998]
    outcome = screen_p_values(
        ranked(p_values, times, cards), uniform_forecast(SIZE, 1_440), budget=1, block=0.02, cases=DAY
    )
    assert outcome.windows[0].held_back > 0
    assert {outcome.alerts[row].action for row in range(60, 3_000, 3)} == {"block"}
    assert outcome.alerts[2_000].case.id == 1_998
    assert sum(each.reviews for each in outcome.windows) <= 3


def test_blocks_hold_their_own_level_and_need_evidence():
    counts = []
    for seed in range(12):
        events, fraud = daily(seed, 40)
        alerts = screen_p_values(events, FORECAST, budget=20, block=0.03).alerts
        blocks = [row for row, alert in alerts.items() if alert.action == "block"]
        counts.append((len(blocks), (~fraud[blocks]).sum()))
    share, error = share_and_error(counts)
    assert 0 < share <= 0.03 + 2 * error
    honest = ranked(stream(0, 400_000, share=0)[0])
    alerts = screen_p_values(honest, FORECAST, block=0.03).alerts
    assert {alert.action for alert in alerts.values()} == {"review"}


def test_money_finds_more_money_with_the_same_cases():
    random, (events, fraud) = np.random.default_rng(0), daily(0, 40)
    amounts = random.lognormal(3, 2, len(fraud))
    inliers = np.arange(1, SIZE + 1) / (SIZE + 1)
    found = []
    for weights, known in ((None, None), (amounts, random.lognormal(3, 2, SIZE))):
        forecast = Forecast(ranked(inliers, amounts=known), 0, 1_000)
        outcome = screen_p_values(ranked(events.p_values, events.times, amounts=weights), forecast, budget=3)
        found.append(amounts[fraud & outcome.flagged].sum())
    assert found[1] > 1.1 * found[0]


def test_the_forecast_meets_the_false_cases_unless_it_is_blind_to_bursts():
    ratios = {DAY: [], 0: []}
    for seed in range(8):
        (events, fraud), (inliers, _) = bursty(seed), bursty(100 + seed, days=100, share=0)
        for span, each in ratios.items():
            outcome = screen_p_values(events, Forecast(inliers, span, 1_000), budget=15, cases=DAY)
            each.append(
                sum(window.expected_false_cases for window in outcome.windows) / outcome.cases_and_false(fraud)[1]
            )
    assert np.mean(ratios[DAY]) == pytest.approx(1, abs=3 * np.std(ratios[DAY], ddof=1) / math.sqrt(8))
    assert np.mean(ratios[0]) > 2


def test_an_honest_payment_that_shares_its_case_with_a_fraud_is_forecast_as_a_flag_but_no_false_case():
    inliers = ranked(np.arange(1, 1_000) / 1_000, np.arange(999.0))._replace(entities=np.arange(1, 1_000, dtype="u8"))
    rows = Rows(np.zeros((3, 0)), np.zeros((3, 0), object))
    frauds = Examples.of(rows, [1] * 3, None, np.array([-50.0, 50, 2 * DAY]), np.array([[1], [2], [3]], np.uint64))
    forecast = Forecast(inliers, DAY, 1_000, _beside(frauds, inliers, DAY))
    assert forecast.at_priority(1 / 0.0105) == (0.01, 0.008)
    assert forecast.opening_shares(np.array([0.01])) == 0.8


@pytest.mark.parametrize("settings", [{}, {"budget": 5}], ids=["level", "budget"])
@pytest.mark.parametrize("batch", [500, 10_000], ids=["live", "partitions ten days apart"])
def test_twelve_partitions_do_as_well_as_one(settings, batch):
    events, fraud = daily(1, 30)
    forecast = uniform_forecast(SIZE, 1_000)
    one, twelve = (screen_p_values(events, forecast, partitions=n, batch=batch, **settings) for n in (1, 12))
    assert twelve.flagged[fraud].sum() >= 0.95 * one.flagged[fraud].sum()
    assert twelve.flagged.sum() <= (5 * 31 if settings else 1.1 * one.flagged.sum())


def test_partitions_that_fall_silent_leave_their_budget_to_the_others():
    events, _ = daily(0, 60)
    cards = np.where(events.times < 5 * DAY, np.arange(60_000) + 1, 4 * np.arange(60_000) + 4)
    events = events._replace(entities=cards.astype(np.uint64))
    outcome = screen_p_values(events, uniform_forecast(SIZE, 1_000), partitions=4, budget=20)
    assert 0.9 * 20 < reviews_by_day(events, outcome)[20:].mean() < 1.1 * 20


@pytest.mark.parametrize(
    ("days", "passed"),
    [
        ([1, 2, 1.5, 3], 3),
        ([1, 27_000, 2, -9_000, 3], 3),
        ([1, *[27_000] * 150, *[2] * 100, 3], 1 + 3 + 1),
        ([1, *[30] * 5, 31], 1 + 3 + 1),
    ],
    ids=["disorder", "stray times", "a run of wrong times", "a long silence"],
)
def test_wrong_times_neither_fill_the_budget_nor_stop_it(days, passed):
    time, total = StreamTime(0.0).after(np.array(days) * DAY)
    assert (time.now / DAY, total) == (days[-1], passed)
