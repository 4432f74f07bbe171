"""The short form of `python -m benchmarks.faults`, and proof that its audit notices what it should."""

import pytest

from benchmarks.faults.audit import Ledger
from benchmarks.faults.trial import run_trial


@pytest.mark.slow
@pytest.mark.kafka
def test_nothing_is_lost_or_repeated_after_one_fault_of_each_kind(own_broker, store, tmp_path, client):
    settings = {"client": client, "window": 300, "window_seconds": 5}
    settings |= {"kafka__session_timeout": 4, "kafka__transaction_timeout": 5}

    outcome = run_trial(own_broker, store.path, tmp_path, events=12_000, count=5, seed=1, settings=settings)

    assert outcome.violations == {}
    assert len({name for name, _ in outcome.waits}) == 5
    assert len(outcome.ledger.scores) == 12_000
    assert outcome.ledger.flags
    assert outcome.ledger.dead_letters


@pytest.fixture
def ledger():
    scores = [{"id": name, "p_value": 0.5, "model": 1, "window": "0-0"} for name in "ab"]
    return Ledger(
        inputs={(0, 0): b'{"id": "a"}', (0, 1): b"bad", (0, 2): b'{"id": "b"}'},
        scores=scores,
        flags=[dict(scores[0])],
        windows=[{"window": "0-0", "size": 2, "flagged": 1, "model": 1, "closed_by": "time"}],
        dead_letters=[{"partition": 0, "offset": 1, "value_base64": "YmFk"}],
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
    ],
)
def test_the_audit_notices(ledger, output, change, violation):
    p_values = {"a": 0.5, "b": 0.5}
    assert ledger.violations(p_values) == {}
    records = getattr(ledger, output)

    if change == "drop":
        records.pop()
    elif change == "repeat":
        records.append(records[-1])
    else:
        records[-1].update(change)

    assert violation in ledger.violations(p_values)
