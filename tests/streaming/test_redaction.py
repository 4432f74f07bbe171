"""`run --redact`."""

import json

import pytest

from stream_icp.screening.records import FlagRecord
from stream_icp.streaming.outputs.redaction import MASK, Redaction
from tests.stores import command, payments, read_lines, write_lines
from tests.streaming.memory import KeyedConnector, drain, worker
from tests.streaming.test_profiles import keyed

EVENT = {
    "cardNumber": "4111",
    "payer": {"card_number": {"string": "4111"}, "name": "Ann"},
    "items": [{"card-number": 4111, "name": "tea"}],
    "payer.city": "Oslo",
    "extra": '{"card_number": "4111"}',
}


def masked(names, schema):
    flag = FlagRecord("a", 0.1, 1, "0-0", 0, json.dumps(EVENT).encode()[:-1] + b', "amount": 1.10}')
    Redaction(names).apply(flag, schema)
    return flag.id, bytes(flag.event).decode()


@pytest.mark.parametrize(
    ("name", "gone", "stays"),
    [
        ("card_number", ["4111"], ["Ann", "tea", "Oslo"]),
        ("payer.name", ["Ann"], ["4111", "tea"]),
        ("payer", ["Ann", "Oslo"], ["tea"]),
        ("NAME", ["Ann", "tea"], ["4111"]),
    ],
)
def test_a_field_is_masked_at_any_depth_and_nothing_else_changes(fitted, name, gone, stays):
    id_, event = masked([name], fitted.pipeline.schema)
    assert [value for value in (*gone, *stays, "1.10") if value in event] == [*stays, "1.10"]
    assert (id_, list(json.loads(event))) == ("a", [*EVENT, "amount"])


def test_the_id_is_masked_if_its_field_is(fitted):
    assert masked(["id"], fitted.pipeline.schema)[0] == MASK


def test_a_run_masks_events_and_reasons_and_warns_of_a_name_that_matches_nothing(raw, tmp_path, capsys):
    events = write_lines(tmp_path / "events.jsonl", [each.event | {"email": "a@b.c"} for each in payments(6)])
    flags = {}
    for name, redacted in (("plain", []), ("masked", ["card", "amount", "email", "crad"])):
        options = ["--input", events, "--output", tmp_path / name, "--procedure", "bh", "--alpha", 0.6, "--reasons", 3]
        assert command("run", "--store", raw.path, *options, *(f"--redact={each}" for each in redacted)) == 0
        flags[name] = read_lines(tmp_path / name / "flags.jsonl")
    assert [line.split("names ")[1][:6] for line in capsys.readouterr().err.splitlines() if "--redact" in line] == [
        "'crad'"
    ]
    of_amount = []
    for plain, flag in zip(flags["plain"], flags["masked"], strict=True):
        assert flag["event"] == plain["event"] | dict.fromkeys(("card", "amount", "email"), MASK)
        for before, reason in zip(plain["reasons"], flag["reasons"], strict=True):
            of_amount.append("amount" in before["feature"])
            assert reason == (before | {"field": before["feature"], "value": MASK} if of_amount[-1] else before)
    assert set(of_amount) == {True, False}


@pytest.mark.parametrize("redact_keys", [False, True])
def test_a_flags_key_is_masked_if_asked_and_otherwise_warned_of(raw, caplog, redact_keys):
    keys = []

    class Watched(KeyedConnector):
        def commit(self, commit):
            keys.extend(key for output, _, records in commit.records if output == "flags" for key in records.keys)
            super().commit(commit)

    drain(*worker(raw, keyed(), kind=Watched, budget=20, redact=("card",), redact_keys=redact_keys))
    assert {key == MASK.encode() for key in keys} == {redact_keys}
    assert caplog.text.count("add --redact-keys") == (not redact_keys)
