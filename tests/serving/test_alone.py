"""A server without a group, on simulated payments."""

import json
import logging
from itertools import cycle
from unittest.mock import Mock

import pytest

from devtools.broker import free_port
from stream_icp.inputs.options import ReadOptions
from tests.cli.test_meaning import run
from tests.serving.support import EVENTS, LATER, Desk, contents, refit
from tests.stores import messages, transactions


def in_pieces(desk, events, sizes=(1, 7, 32)):
    answers, sizes = [], cycle(sizes)
    while len(answers) < len(events):
        answers += desk.ask(*events[len(answers) : len(answers) + next(sizes)])
    return answers


@pytest.mark.parametrize("terms", [{"alpha": 0.3}, {"budget": 3, "priority": "money", "block": 0.3}], ids=str)
def test_it_answers_what_run_writes_and_leaves_the_store_alone(blatant, tmp_path, terms):
    options = [f"--{name}={value}" for name, value in terms.items()]
    written, before = run(blatant.path, tmp_path, EVENTS, "--reasons=3", *options), contents(blatant)
    flags = {flag["id"]: flag for flag in written["flags"]}
    expected = [
        {name: score[name] for name in ("id", "p_value", "model")}
        | {"action": "allow", "stale_seconds": 0}
        | {name: flags[score["id"]][name] for name in ("action", "reasons", "case") if score["flagged"]}
        for score in written["scores"]
    ]

    desk = Desk(blatant, **terms)
    assert in_pieces(desk, EVENTS) == expected
    assert {flag["action"] for flag in flags.values()} == ({"review", "block"} if "block" in terms else {"review"})
    assert desk.metric("serve_answers_total", action="allow") == len(EVENTS) - len(flags)
    desk.service.keep_up()
    assert contents(blatant) == before


def test_a_repeat_gets_the_same_answer_and_is_counted_once(blatant):
    once = in_pieces(Desk(blatant, budget=20), EVENTS[:900])
    desk = Desk(blatant, budget=20)
    twice = in_pieces(desk, [event for event in EVENTS[:900] for _ in range(2)])

    assert twice[::2] == twice[1::2] == once == desk.ask(*EVENTS[:900])
    assert {answer["action"] for answer in once} == {"allow", "review"}
    assert desk.metric("retried_events_total") == 1800


@pytest.mark.parametrize(
    "change", [{"amount": 5000}, {"card": "another"}, {"terminal": "another"}, {"time": EVENTS[50]["time"]}], ids=str
)
def test_another_payment_with_a_used_id_gets_its_own_answer(blatant, change):
    first, second = Desk(blatant).ask(EVENTS[0], EVENTS[0] | change)
    assert second == Desk(blatant).ask(EVENTS[0], EVENTS[0] | change | {"id": "new"})[1] | {
        name: first["id"] for name in ("id", "case") if name in second
    }
    assert second["p_value"] != first["p_value"]


def test_a_retry_after_a_failure_is_decided_and_counted_once(blatant, monkeypatch):
    expected, desk = Desk(blatant, budget=20).ask(*EVENTS[:300]), Desk(blatant, budget=20)
    at = [answer["action"] for answer in expected].index("review", 1)
    desk.ask(*EVENTS[:at])
    with monkeypatch.context() as broken, pytest.raises(MemoryError):
        broken.setattr("stream_icp.screening.scoring.Scorer.score", Mock(side_effect=MemoryError))
        desk.ask(EVENTS[at])
    assert desk.ask(*EVENTS[at:300]) == expected[at:]


def test_a_feature_table_is_decided_at_once_and_its_repeats_are_not_counted(store):
    events = [each.event for each in transactions(300, fraud_rate=0.2)]
    once, twice = Desk(store, window=50).ask(*events), Desk(store, window=50).ask(*[e for e in events for _ in "12"])
    assert twice[::2] == twice[1::2] == once
    assert {answer["action"] for answer in once} == {"allow", "review"}


def test_an_event_without_an_id_has_its_position_and_is_never_a_repeat(blatant):
    desk, event = Desk(blatant), EVENTS[0] | {"id": None}
    desk.replies([b"bad"])
    first, second = desk.ask(event, event)
    assert (first["id"], second["id"]) == (1, 2)
    assert first["p_value"] != second["p_value"]


def test_a_bad_event_is_refused_by_name_and_harms_no_other(blatant, caplog):
    caplog.set_level(logging.DEBUG)
    bad = {
        b'{"amount": 4111': (400, "invalid_json"),
        b"[4111]": (400, "not_an_object"),
        b'{"other": 4111}': (422, "no_known_fields"),
        json.dumps(EVENTS[1] | {"amount": "x4111"}).encode(): (422, "invalid_value"),
        json.dumps(EVENTS[1] | {"time": None, "amount": 4111}).encode(): (422, "invalid_value"),
        json.dumps(EVENTS[1] | {"kind": "refund"}).encode(): (422, "skipped"),
    }
    desk = Desk(blatant, reading=ReadOptions(skip=("kind=refund",)))
    first, *refused, last = desk.replies([*messages(EVENTS[:1]), *bad, *messages(EVENTS[1:2])])

    assert [first[1], last[1]] == Desk(blatant).ask(*EVENTS[:2])
    assert [(status, body["cause"]) for status, body in refused] == list(bad.values())
    assert "'amount'" in refused[3][1]["detail"] and "'time'" in refused[4][1]["detail"]
    assert "was refused (invalid_value)" in caplog.text and "4111" not in caplog.text + str(refused)


def test_an_envelope_is_opened_as_by_run(blatant):
    wrapped = {"specversion": "1.0", "type": "payment", "source": "shop", "id": "e", "data": EVENTS[0]}
    assert Desk(blatant).ask(wrapped) == Desk(blatant).ask(EVENTS[0])


def test_only_the_requests_that_need_an_absent_registry_are_put_off(blatant):
    desk = Desk(blatant, reading=ReadOptions(schema_registry=f"http://127.0.0.1:{free_port()}"))
    framed, plain = desk.replies([b"\0\0\0\0\1framed", *messages(EVENTS[:1])])
    assert (framed[0], framed[1]["cause"], plain[1]) == (503, "registry_unavailable", Desk(blatant).ask(EVENTS[0])[0])


def test_redact_masks_reasons_and_cases(blatant):
    answers = Desk(blatant, budget=20, redact=("amount", "id")).ask(*EVENTS[:900])
    flagged = [answer for answer in answers if answer["action"] != "allow"]
    assert {answer["case"] for answer in flagged} == {"[redacted]"}
    assert {why["value"] for each in flagged for why in each["reasons"] if "amount" in why["feature"]} == {"[redacted]"}


def test_it_takes_up_a_new_version_and_keeps_its_profiles(blatant, tmp_path):
    desk = Desk(blatant)
    before = desk.ask(*EVENTS[:2000])
    refit(blatant, tmp_path, LATER[:2000])
    desk.until(lambda: desk.metric("model_version") == 2 and desk.service.state.context.labels)

    after, written = desk.ask(*EVENTS[2000:]), run(blatant.path, tmp_path, EVENTS)["scores"][2000:]
    assert [(each["model"], each["p_value"]) for each in after] == [(2, each["p_value"]) for each in written]
    assert desk.ask(*EVENTS[:2000]) == before


def test_it_tells_of_a_field_that_callers_leave_out_or_send_in_cents(blatant):
    desk = Desk(blatant)
    desk.ask(*(event | {"terminal": None, "amount": 100 * event["amount"]} for event in EVENTS[:2000]))
    desk.until(lambda: desk.metric("field_absent", field="terminal"))
    assert desk.metric("field_factor", field="amount") == 100
