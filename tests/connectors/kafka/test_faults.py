"""The short form of `python -m benchmarks.faults`, and proof that its audit notices what it should."""

import pytest

from benchmarks.faults import streams
from benchmarks.faults.audit import Ledger
from benchmarks.faults.trial import Plan, run_trial
from devtools.kafka_jars import missing_tools
from devtools.replicated import replicated_brokers
from tests.support import public_data, require

P_VALUES = {"a": 0.05, "b": 0.5}


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    require(not missing_tools(), missing_tools())
    with replicated_brokers(tmp_path_factory.mktemp("brokers")) as started:
        yield started


@pytest.fixture(scope="module")
def payments(tmp_path_factory):
    return streams.simulated(tmp_path_factory.mktemp("payments"), 20_000, seed=1)


@pytest.mark.slow
@pytest.mark.kafka
def test_one_fault_of_each_kind_changes_no_score_case_or_kept_event(brokers, payments, tmp_path, client):
    outcome = run_trial(brokers, payments, tmp_path, Plan(5, 1), {"client": client, "window": 300, "window_seconds": 5})

    assert outcome.violations == {}
    assert len({name for name, _ in outcome.waits}) == 5
    assert outcome.replicas == 3
    assert len(outcome.ledger.scores) == 20_000
    assert {flag["opens_case"] for flag in outcome.ledger.flags} == {True, False}
    assert outcome.ledger.dead_letters


@pytest.mark.slow
@pytest.mark.kafka
def test_a_month_of_transactions_in_windows_gets_the_p_values_of_a_file_run(brokers, tmp_path):
    month = streams.month(tmp_path, public_data("transactions.parquet"), seed=2)

    outcome = run_trial(brokers, month, tmp_path, Plan(5, 2), {"client": "confluent", "procedure": "conditional"})

    assert outcome.violations == {}
    assert len(outcome.ledger.scores) > 280_000
    assert outcome.ledger.flags


@pytest.mark.slow
@pytest.mark.kafka
def test_killing_the_leader_in_a_join_and_in_a_refit_loses_no_label(brokers, payments, tmp_path):
    plan = Plan(2, 1, learns=True, kinds=["killed in a join", "killed in a refit"])
    outcome = run_trial(brokers, payments, tmp_path, plan, {"client": "confluent", "window": 300, "window_seconds": 3})

    assert outcome.violations == {}
    assert (len(outcome.waits), len(outcome.ledger.scores), outcome.labels > 200) == (2, 20_000, True)


@pytest.fixture
def ledger():
    scores = [
        {"id": name, "p_value": p_value, "model": 1, "window": "0-0", "flagged": name == "a", "threshold": 0.1}
        for name, p_value in P_VALUES.items()
    ]
    case = {"case": "a", "opens_case": True, "event": {"card": 1, "time": "2025-01-01T00:00:00Z"}}
    return Ledger(
        inputs={(0, 0): b'{"id": "a"}', (0, 1): b"bad", (0, 2): b'{"id": "b"}'},
        scores=scores,
        flags=[scores[0] | case],
        windows=[{"window": "0-0", "size": 2, "flagged": 1, "cases": 1, "model": 1, "closed_by": "time"}],
        dead_letters=[{"partition": 0, "offset": 1, "value_base64": "YmFk"}],
        kept=[dict(score) for score in (scores[0], *scores)],
    )


@pytest.mark.parametrize(
    ("output", "change", "violation"),
    [
        ("scores", "drop", "messages lost"),
        ("dead_letters", "drop", "messages lost"),
        ("scores", "repeat", "scores or dead letters too many"),
        ("dead_letters", "repeat", "scores or dead letters too many"),
        ("dead_letters", {"value_base64": "YmE="}, "dead letters with other bytes"),
        ("scores", {"p_value": 0.4}, "p-values that differ"),
        ("scores", {"model": 2}, "windows that mix versions"),
        ("windows", "drop", "windows whose size is not their number of scores"),
        ("windows", "repeat", "windows judged twice"),
        ("windows", {"closed_by": "recovered"}, "windows not rebuilt whole"),
        ("flags", "repeat", "flags twice"),
        ("flags", "drop", "windows whose count is not their number of flags"),
        ("flags", {"id": "c"}, "flags unlike their score"),
        ("flags", {"case": "b"}, "flags in the wrong case"),
        ("flags", {"opens_case": False}, "flags in the wrong case"),
        ("windows", {"cases": 2}, "windows whose count is not their number of cases"),
        ("scores", {"threshold": 0.6}, "flags unlike their threshold"),
        ("scores", {"flagged": True}, "scores wrong about their flag"),
        ("kept", "drop", "events not kept as scored"),
        ("kept", {"p_value": 0.4}, "events not kept as scored"),
        ("kept", {"flagged": True}, "events not kept as scored"),
        ("kept", {"p_value": 0.4}, "kept events unlike any score"),
    ],
)
def test_the_audit_notices(ledger, output, change, violation):
    assert ledger.violations(P_VALUES) == {}
    records = getattr(ledger, output)

    if change == "drop":
        records.pop()
    elif change == "repeat":
        records.append(records[-1])
    else:
        records[-1].update(change)

    assert violation in ledger.violations(P_VALUES)
