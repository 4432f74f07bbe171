import csv
import itertools
import json
from collections import Counter

import numpy as np
from scipy import stats

from devtools.feature_tables import Pattern, simulate
from stream_icp.demo.simulation import LABEL_FIELD, write_history


def test_a_seed_fixes_the_stream_whatever_its_length():
    assert list(simulate(50, 3)) == list(itertools.islice(simulate(None, 3), 50))
    amounts = [[t.event["amount"] for t in stream] for stream in (simulate(9), simulate(9, 1), simulate(9, first=9))]
    assert amounts[0] != amounts[1] != amounts[2] != amounts[0]


def test_a_stream_continues_its_history_with_new_ids_and_later_times():
    events = [t.event for t in (*simulate(500), *simulate(500, first=500))]
    assert len({event["id"] for event in events}) == 1000
    assert [event["timestamp"] for event in events] == sorted(event["timestamp"] for event in events)
    assert json.loads(json.dumps(events, allow_nan=False)) == events
    assert all(list(event) == list(events[0]) and LABEL_FIELD not in event for event in events)


def test_the_new_pattern_starts_when_asked_and_changes_neither_the_known_fraud_nor_the_inliers():
    stream = list(simulate(20_000, new_pattern_from=10_000))
    halves = stream[:10_000], stream[10_000:]
    before, after = (Counter(t.pattern for t in half) for half in halves)
    assert before[Pattern.NEW] == 0
    for count in (before[Pattern.KNOWN], after[Pattern.KNOWN], after[Pattern.NEW]):
        assert abs(count - 200) < 4 * np.sqrt(200)
    for name in ("amount", "minutes_since_last", "card_age_days"):
        assert stats.ks_2samp(*([t.event[name] for t in half if not t.fraud] for half in halves)).pvalue > 0.001


def test_history_is_written_with_labels_booleans_and_gaps(tmp_path):
    transactions = list(simulate(300))
    write_history(tmp_path / "history.csv", transactions)
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert [row[LABEL_FIELD] == "1" for row in rows] == [t.fraud for t in transactions]
    assert {row["card_present"] for row in rows} == {"true", "false"}
    assert any(row["km_from_home"] == "" for row in rows)
