"""A processor's files of disputes, through `run` and `refit`."""

import json

from stream_icp.training.pool import read_pool
from tests.stores import command, read_lines, transactions, write_lines

STREAM = [each.event for each in transactions(100)]
FRAUD_ONLY = ("--default", "is_fraud=1")


def labelled(store):
    return sorted(read_pool(store, store.active().manifest().schema).examples.ids)


def test_disputes_reach_the_pool_from_a_run_and_from_a_refit(store, tmp_path, capsys):
    first, second, third = (event["id"] for event in STREAM[:3])
    events, feed, table = tmp_path / "events.jsonl", tmp_path / "disputes.jsonl", tmp_path / "disputes.csv"
    write_lines(events, STREAM)
    feed.write_text(json.dumps({"items": [{"txn": first}, {"txn": None}, {"txn": second.upper()}]}))
    arguments = ("--input", events, "--output", tmp_path / "out", "--labels", feed, "--keep-events", "30d")
    assert command("run", "--store", store.path, *arguments, "--label-id", "items.txn", *FRAUD_ONLY) == 0
    assert labelled(store) == [first, second]
    assert [each["cause"] for each in read_lines(tmp_path / "out" / "dead-letters.jsonl")] == ["invalid_label"]

    table.write_text(f"id,txn,amount\n{STREAM[9]['id']},{third},987.65\n")
    assert command("refit", "--store", store.path, "--labels", table, *FRAUD_ONLY) == 0
    assert "contradict the event that has their id: 1." in capsys.readouterr().err
    assert command("refit", "--store", store.path, "--labels", table, "--label-id", "txn", *FRAUD_ONLY) == 0
    assert labelled(store) == [first, second, third]
