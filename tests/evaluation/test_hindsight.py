from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from stream_icp.evaluation.hindsight import SUSPICION, Hindsight
from tests.evaluation.sums import cases_of


def random_payments(seed, count=150):
    """With tied times and p-values, and gaps of exactly the span."""
    random = np.random.default_rng(seed)
    fraud = random.random(count) < 0.3
    p_values = np.ceil(random.random(count) * np.where(fraud, 12, 40)) / 40
    columns = {"entity": random.integers(8, size=count), "time": random.integers(200, size=count).astype(float)}
    outcomes = pl.DataFrame(columns | {"p_value": p_values, "fraud": fraud, "amount": np.ones(count)})
    return outcomes, [SimpleNamespace(**row, card=row["entity"]) for row in outcomes.to_dicts()]


@pytest.mark.parametrize("span", [0, 10, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_each_threshold_makes_the_cases_that_gathering_its_flags_makes(seed, span):
    outcomes, payments = random_payments(seed)
    hindsight, in_order = Hindsight(outcomes, span), sorted(payments, key=lambda each: each.p_value)
    sweep, recalls = hindsight.sweep(SUSPICION), [0]
    for count in range(len(payments) + 1):
        cases = cases_of(in_order[:count], span)
        false = sum(not any(each.fraud for each in case) for case in cases)
        assert sweep.first(count)[1:] == (len(cases), false)
        ends_a_tie = 0 < count < len(payments) and in_order[count].p_value > in_order[count - 1].p_value
        if ends_a_tie and false <= 0.4 * len(cases):
            recalls.append(sum(each.fraud for each in in_order[:count]) / outcomes["fraud"].sum())
    assert hindsight.best_recall(0.4) == max(recalls)
