from collections import Counter, defaultdict
from datetime import datetime

import numpy as np

from stream_icp.demo.payments import Fraud, simulate_payments


def test_a_stream_continues_its_history_in_time_order_with_new_ids():
    whole = list(simulate_payments(4, 3, cards=200))
    assert whole == [*simulate_payments(3, 3, cards=200), *simulate_payments(1, 3, first_day=3, cards=200)]
    assert whole != list(simulate_payments(4, 4, cards=200))
    times = [each.event["time"] for each in whole]
    assert times == sorted(times)
    assert len({each.event["id"] for each in whole}) == len(whole)


def test_fraud_is_rare_and_of_the_kinds_described():
    payments = list(simulate_payments(12, cash_out_from=10))
    assert 0.005 < np.mean([each.fraud for each in payments]) < 0.02
    assert set(Counter(each.pattern for each in payments)) == {None, *Fraud}
    assert min(each.event["id"] for each in payments if each.pattern is Fraud.CASH_OUT).startswith("tx-010")

    bursts = defaultdict(list)
    for each in payments:
        if each.pattern is Fraud.CARD_TESTING:
            bursts[each.event["card"], each.event["time"][:10]].append(each.event)
    for burst in bursts.values():
        lasted = datetime.fromisoformat(burst[-1]["time"]) - datetime.fromisoformat(burst[0]["time"])
        assert len(burst) >= 8
        assert lasted.total_seconds() < 600
        assert max(event["amount"] for event in burst) <= 3
