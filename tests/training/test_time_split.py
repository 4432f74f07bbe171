"""Which rows of a history in time order train, and which calibrate."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from stream_icp.models.settings import FitSettings
from stream_icp.training.history.roles import Roles
from stream_icp.training.history.time_split import split_by_time

DAY = 86_400.0
ROLES = Roles(time="time", entity="card")


def split(entities, fraud, seed=0):
    times = np.linspace(0, 100 * DAY, len(entities))
    return split_by_time(times, ~fraud, fraud, ROLES, FitSettings(seed=seed), None, entities)


def test_the_latest_frauds_train_without_making_fraud_look_recent():
    random = np.random.default_rng(0)
    fraud = random.random(600_000) < 0.01
    parts = split(random.integers(5_000, size=len(fraud)), fraud)
    latest = parts.training >= parts.calibration[0]
    assert fraud[parts.training[latest]].sum() == fraud[parts.calibration[0] :].sum()
    assert fraud[parts.training[latest]].mean() == pytest.approx(fraud[parts.training[~latest]].mean(), rel=0.1)


@pytest.mark.parametrize("entities", [np.arange(5_000) % 30, np.where(np.arange(5_000) % 2, 0, np.arange(5_000))])
def test_where_a_few_entities_have_most_rows_only_earlier_rows_train(entities):
    parts = split(entities, np.arange(5_000) % 11 == 0)
    assert parts.training.max() < parts.calibration.min()


@pytest.mark.parametrize(("every", "first_day"), [(2, 25), (100, 2)])
def test_the_warm_up_is_cut_short_when_frauds_are_scarce(every, first_day):
    rows = np.arange(20_000)
    assert split(rows % 999, rows % every == 0).training[0] / 200 == pytest.approx(first_day, abs=0.5)


@pytest.mark.parametrize(("every", "first_day"), [(25, 25), (50, 25), (200, 2)])
def test_with_a_watched_column_the_warm_up_is_whole_unless_that_leaves_few_frauds(every, first_day):
    rows, roles = np.arange(20_000), Roles(time="time", entity="card", watch=("terminal",))
    fraud = rows % every == 0
    parts = split_by_time(rows * DAY / 200, ~fraud, fraud, roles, FitSettings(), None, rows % 999)
    assert parts.training[0] / 200 == pytest.approx(first_day, abs=0.5)


@pytest.mark.parametrize(("by_entity", "valid"), [(True, True), (False, False)])
def test_p_values_hold_when_each_cards_events_are_alike_unless_a_card_is_on_both_sides(by_entity, valid):
    shares = []
    for seed in range(30):
        cards = np.arange(3_000) // 10
        random = np.random.default_rng(seed)
        values = random.normal(size=(300, 3))[cards] + random.normal(0, 0.01, (len(cards), 3))
        parts = split(cards[:2_000] if by_entity else np.arange(2_000), np.zeros(2_000, bool), seed)
        distance = KDTree(values[parts.training]).query(values)[0]
        shares.append((distance[2_000:] > np.quantile(distance[parts.calibration], 0.9)).mean())
    assert (np.mean(shares) < 0.11 + 3 * np.std(shares) / np.sqrt(len(shares))) == valid
