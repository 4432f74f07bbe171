"""A replica beside a real worker, both on a log in memory: each payment is asked about, and then sent."""

import time
import zlib

import pytest

from stream_icp.streaming.connector import Batch, Polled, ProfileChanges
from tests.serving.support import EVENTS, LATER, Desk, contents, refit
from tests.stores import messages, transactions
from tests.streaming.memory import KeyedConnector, Log, drain, worker

PARTITIONS = 3


class LogFollower:
    scope = "memory"

    def __init__(self, log):
        self.log, self.checkpoints, self.complete_at, self.is_cut_off = log, {}, None, False
        self.positions, self._keeps_profiles, self._logged = None, False, 0

    def keep_profiles(self):
        self._keeps_profiles = True
        return len(self.log.events)

    def poll(self, max_messages, timeout):
        log, polled = self.log, Polled()
        if self.is_cut_off:
            return polled
        self.checkpoints = {number: log.checkpoints.get(number) for number in log.events}
        if self._keeps_profiles and self.positions is None:
            self.positions = {number: at.offset if at else 0 for number, at in self.checkpoints.items()}
            records = [ProfileChanges(n, list(log.changelog[n]), list(log.changelog[n].values())) for n in log.events]
            self._logged = len(log.written)
            return Polled(restoring=list(log.events), profiles=records, assigned=self.checkpoints)
        for number, position in (self.positions or {}).items():
            if entries := log.events[number][position:]:
                polled.events.append(Batch("events", number, *map(list, zip(*entries, strict=True))))
                self.positions[number] += len(entries)
        if self.positions:
            polled.profiles, self._logged = log.written[self._logged :], len(log.written)
        self.complete_at = time.monotonic()
        return polled


class Group:
    def __init__(self, store, **settings):
        self.store, self.log = store, Log(PARTITIONS)
        self.worker = worker(
            store, self.log, time.time, kind=KeyedConnector, causes=(), **{"window_seconds": 3000} | settings
        )

    def replica(self, **settings):
        """It is told nothing of the group's terms."""
        self.follower = LogFollower(self.log)
        desk = Desk(self.store, self.follower, **{"window_seconds": 3000} | settings)
        desk.until(lambda: desk.metric("ready"))
        return desk

    def send(self, *events):
        for event in events:
            key = str(event.get("card", event["id"])).encode()
            self.log.send(messages([event]), zlib.crc32(key) % PARTITIONS, [key])

    def work(self, *events):
        self.send(*events)
        drain(*self.worker)

    def ask_then_send(self, desk, events):
        answers = []
        for event in events:
            answers += desk.ask(event)
            self.send(event)
            desk.service.keep_up()
            self.work()
            desk.service.keep_up()
        return answers

    def decided(self, answers):
        """What the worker made of the same events."""
        scores, flags = ({each["id"]: each for each in self.log.read(name)} for name in ("scores", "flags"))
        return [{"action": "allow"} | scores[each["id"]] | flags.get(each["id"], {}) for each in answers]


def columns(records, *names):
    return [tuple(record.get(name) for name in names) for record in records]


@pytest.fixture(autouse=True)
def _no_waits(monkeypatch):
    monkeypatch.setattr("stream_icp.serving.replica._GATHER_SECONDS", 0)


@pytest.mark.parametrize(
    "terms", [{"alpha": 0.3}, {"budget": 3, "priority": "money", "block": 0.3}, {"budget": 20}], ids=str
)
def test_it_foretells_the_workers_p_values_actions_and_reasons(blatant, terms):
    group = Group(blatant, reasons=3, **terms)
    group.work(*EVENTS[:2600])
    answers = group.ask_then_send(group.replica(max_profiles=50), EVENTS[2600:3200])

    names = "id", "p_value", "model", "action", "reasons"
    assert columns(answers, *names) == columns(group.decided(answers), *names)
    assert sum(answer["action"] != "allow" for answer in answers) >= 3


def test_once_the_budget_is_spent_only_open_cases_go_on(blatant):
    group = Group(blatant, budget=2)
    group.work(*EVENTS[:1000])
    cards = sorted({event["card"] for event in EVENTS[:1000]})[:20]
    attack = [EVENTS[1000] | {"id": f"attack-{n}", "card": card, "amount": 900 + n} for n, card in enumerate(cards * 3)]
    answers = group.ask_then_send(group.replica(), attack[:30])
    answers += group.ask_then_send(group.replica(), attack[30:])

    assert columns(answers, "action") == columns(group.decided(answers), "action")
    assert {answer["action"] for answer in answers[-20:]} == {"allow", "review"}
    assert max(answer["p_value"] for answer in answers) < 0.001


@pytest.mark.parametrize("lags", ["the replica", "the worker"])
def test_the_workers_cases_stand_once_their_windows_close(blatant, lags):
    group = Group(blatant, budget=10, window=5)
    group.work(*EVENTS[:1000])
    desk, cards = group.replica(), sorted({event["card"] for event in EVENTS[:1000]})[:60]
    attack = [EVENTS[1000] | {"id": f"attack-{n}", "card": card, "amount": 900 + n} for n, card in enumerate(cards * 2)]
    for event in attack[:60]:
        group.send(event)
        if lags == "the worker":
            desk.service.keep_up()
    group.work(*EVENTS[1000:1100])
    desk.service.keep_up()
    answers = group.ask_then_send(desk, attack[60:])

    assert columns(answers, "action") == columns(group.decided(answers), "action")
    assert 5 < sum(answer["action"] == "review" for answer in answers) < 55


def test_it_knows_the_groups_terms_while_no_window_is_open(blatant):
    group = Group(blatant, budget=20, window=1)
    group.work(*EVENTS[:30])
    answers = group.ask_then_send(group.replica(), EVENTS[30:300])
    assert columns(answers, "action") == columns(group.decided(answers), "action") != [("allow",)] * 270


def test_a_request_changes_nothing(blatant):
    group = Group(blatant, budget=20)
    group.work(*EVENTS[:1000])
    before, desk = contents(blatant), group.replica()
    events = [EVENTS[1000] | {"id": number, "amount": 900} for number in range(40)]
    answers = desk.ask(*events[:20]) + desk.ask(*events[20:]) + desk.ask(*EVENTS[1000:1100])
    desk.service.keep_up()

    assert len(set(map(str, columns(answers[:40], "p_value", "action", "reasons")))) == 1
    assert answers[0]["action"] == "review" and "case" not in answers[0]
    assert columns(answers[40:], "p_value") == columns(group.replica().ask(*EVENTS[1000:1100]), "p_value")
    assert contents(blatant) == before


@pytest.mark.parametrize("kind", [str, int, float])
def test_a_payment_that_has_reached_the_topic_is_answered_as_its_worker_decided(blatant, kind):
    group, events = Group(blatant, budget=1e6), [event | {"id": kind(at)} for at, event in enumerate(EVENTS[:1000])]
    group.work(*events)
    answers = group.replica().ask(*events)
    decided = group.decided(answers)
    assert columns(answers, "p_value") == columns(decided, "p_value")
    assert {answer["action"] for answer, its in zip(answers, decided, strict=True) if its["p_value"] < 0.01} == {
        "review"
    }


def test_it_changes_versions_and_reports_when_each_window_does(blatant, tmp_path):
    group = Group(blatant)
    group.work(*EVENTS[:2000])
    desk = group.replica()
    refit(blatant, tmp_path, LATER[:2000])
    group.work()
    group.work()
    desk.until(lambda: desk.service.state.context.scorer.number == 2 and desk.service.state.context.labels)
    answers = group.ask_then_send(desk, EVENTS[2000:2400])

    known = {event["card"] for event in EVENTS[:2000]}  # the partition of any other is a guess
    answers = [answer for answer, event in zip(answers, EVENTS[2000:2400], strict=True) if event["card"] in known]
    assert columns(answers, "model", "p_value") == columns(group.decided(answers), "model", "p_value")
    assert {answer["model"] for answer in answers} == {1, 2}


def test_it_is_not_ready_until_it_has_caught_up_and_then_says_how_stale_it_is(blatant):
    (follower := LogFollower(Log(PARTITIONS))).is_cut_off = True
    desk = Desk(blatant, follower)
    desk.service.keep_up()
    [(status, body)] = desk.replies(messages(EVENTS[:1]))
    assert (status, body["cause"], desk.metric("ready"), desk.metric("healthy")) == (503, "not_ready", 0, 1)

    follower.is_cut_off = False
    desk.until(lambda: desk.metric("ready"))
    follower.is_cut_off, since = True, follower.complete_at
    desk.until(lambda: desk.metric("serve_stale_seconds") > 0.3)
    assert 0.3 <= desk.ask(EVENTS[0])[0]["stale_seconds"] <= time.monotonic() - since + 0.001
    assert desk.metric("ready") == 1


def test_a_feature_table_needs_only_the_groups_thresholds(store):
    log, events = Log(), [each.event for each in transactions(600, fraud_rate=0.2)]
    log.send(messages(events[:510]))
    drain(*(working := worker(store, log, time.time, procedure="online", window_seconds=3000)))
    desk = Desk(store, LogFollower(log), window_seconds=3000)
    desk.until(lambda: desk.metric("ready"))
    answers = desk.ask(*events[510:])
    log.send(messages(events[510:]))
    drain(*working)

    flagged = [(each["p_value"], "review" if each["flagged"] else "allow") for each in log.read("scores")[510:]]
    assert columns(answers, "p_value", "action") == flagged
    assert flagged != columns(Desk(store).ask(*events[510:]), "p_value", "action")


def test_it_warns_of_a_group_that_has_no_thresholds(blatant, caplog):
    group = Group(blatant, procedure="conditional")
    group.work(*EVENTS[:50])
    answers = group.ask_then_send(group.replica(), EVENTS[50:100])
    assert columns(answers, "p_value") == columns(group.decided(answers), "p_value")
    assert caplog.text.count("run the workers with --procedure online") == 1
