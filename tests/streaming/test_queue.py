"""Cases, the budget and the group's one threshold, in workers."""

import json
import logging
import zlib
from collections import Counter

import numpy as np
import pytest
from msgspec import Raw
from msgspec.structs import replace

from benchmarks.faults.audit import Ledger
from stream_icp.errors import InputError
from stream_icp.features.records import is_record
from stream_icp.feedback.store import Store
from stream_icp.observer import Name
from stream_icp.screening.cases import CaseName, Sighting, Suspicion
from stream_icp.streaming.case_log import CaseLog
from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Checkpoint
from stream_icp.training.updates import refit
from tests.feedback.helpers import Notes
from tests.release.probes import FIXTURES
from tests.release.released_stores import copy_of
from tests.stores import command, messages, payments, read_lines, transactions, write_lines
from tests.streaming.memory import Clock, KeyedConnector, Log, drain, sorted_outputs, trouble, worker

SAMPLE = payments(6)
EVENTS = [each.event for each in SAMPLE]
BUDGET = {"procedure": "online", "budget": 8, "priority": "money", "block": 0.3, "kind": KeyedConnector}


def keyed(partitions, events=EVENTS, log=None):
    log = log or Log(partitions)
    for event in events:
        key = event["card"].encode()
        log.send(messages([event]), zlib.crc32(key) % partitions, [key])
    return log


def finish(store, log, **settings):
    """Work through a log, and let its last windows close."""
    running = worker(store, log, clock := Clock(), **settings)
    drain(*running)
    clock.now += 60
    drain(*running)
    return log


def violations(log):
    inputs = {(number, offset): value for number, entries in log.events.items() for offset, value in entries}
    return Ledger(inputs, *map(log.read, ("scores", "flags", "windows", "dead-letters"))).violations()


def reviews(log):
    return sum(flag["opens_case"] and flag["action"] == "review" for flag in log.read("flags"))


@pytest.mark.parametrize("seed", range(3))
def test_crashes_and_failed_commits_change_no_case(raw, seed):
    calm, troubled = keyed(1), keyed(1)
    drain(*worker(raw, calm, **BUDGET))
    trouble(raw, troubled, seed, **BUDGET)
    for stop in range(200, len(EVENTS), 400):  # and a restart every so often, within cases
        log = keyed(1, EVENTS[stop - 200 : stop + 200], None if stop == 200 else log)  # noqa: F821
        drain(*worker(raw, log, **BUDGET))
    drain(*worker(raw, keyed(1, EVENTS[stop + 200 :], log), **BUDGET))
    assert Counter(flag["opens_case"] for flag in calm.read("flags"))[False] > 10
    assert sorted_outputs(troubled) == sorted_outputs(log) == sorted_outputs(calm)


@pytest.mark.parametrize("seed", range(2))
def test_several_partitions_open_each_case_once_within_one_budget(raw, seed):
    log = keyed(3)
    trouble(raw, log, seed, **BUDGET)
    assert violations(finish(raw, log, **BUDGET)) == {}
    assert 0.7 * 8 * 6 <= reviews(log) <= 8 * 7


class OnePartition(KeyedConnector):
    """A worker's share of a group, which learns of the rest from their checkpoints alone."""

    number = 0
    tells = True

    def poll(self, max_messages, timeout):
        polled = super().poll(max_messages, timeout)
        polled.assigned = {n: at for n, at in polled.assigned.items() if n == self.number}
        polled.restoring = list(polled.assigned)
        polled.profiles = [each for each in polled.profiles if each.partition == self.number]
        polled.events = [each for each in polled.events if each.partition == self.number]
        self.idle = not polled.events
        return polled

    def status(self):
        group = {"checkpoints": dict(self.log.checkpoints), "behind": list(self.log.events)} if self.tells else {}
        return type(super().status())(leads=False, **group)


@pytest.mark.parametrize(("tells", "least", "most"), [(True, 0.7, 7 / 6), (False, 2, 4)])
def test_frozen_workers_share_one_budget_through_their_checkpoints(raw, tells, least, most):
    log, settings = keyed(3), BUDGET | {"kind": OnePartition, "frozen": True, "batch_size": 20}
    workers = [worker(raw, log, **settings) for _ in range(3)]
    for number, (_, connector) in enumerate(workers):
        connector.number, connector.tells = number, tells
    while not all(connector.idle for _, connector in workers):
        for processor, _ in workers:
            processor.step()
    assert least <= reviews(log) / (8 * 6) <= most


def test_a_spent_budget_is_said_in_windows_metrics_and_the_log(raw, caplog):
    attack = [event | {"amount": 9_000.0} for event in EVENTS[:300]]
    log = finish(raw, keyed(1, attack), budget=5, kind=KeyedConnector, observer=(notes := Notes()))
    assert reviews(log) <= 5 * 2
    assert sum(window["held_back"] for window in log.read("windows")) > 10
    assert (notes.latest(Name.BUDGET), notes.latest(Name.BUDGET_LEFT)) == (5, 0)
    assert caplog.text.count("budget of 5 cases a day is spent") == 1


def test_priorities_order_the_flags_that_tie_at_the_smallest_p_value(raw):
    attack = [event | {"amount": 2_000.0 + 10 * at} for at, event in enumerate(EVENTS[:200])]
    flags = finish(raw, keyed(1, attack), kind=KeyedConnector, allowance=1_000).read("flags")
    tied = [flag["priority"] for flag in flags if flag["p_value"] == min(each["p_value"] for each in flags)]
    assert len(set(tied)) == len(tied) > 20
    by_priority = sorted(flags, key=lambda flag: -flag["priority"])
    assert [flag["p_value"] for flag in by_priority] == sorted(flag["p_value"] for flag in flags)


def test_a_backlog_gets_the_new_version_within_an_hour_of_its_events(raw):
    log = keyed(1, EVENTS[:300])
    running = worker(raw, log, kind=KeyedConnector, window=1_000, budget=5)
    drain(*running)
    refit(raw)
    keyed(1, EVENTS[300:], log)
    drain(*running)
    times = [np.datetime64(e["time"][:-1]) for e, s in zip(EVENTS, log.read("scores"), strict=True) if s["model"] == 1]
    assert times[-1] - times[299] < np.timedelta64(1, "h")


def test_the_fullest_checkpoint_leaves_room_in_kafkas_limit(raw):
    log = keyed(1)
    drain(*worker(raw, log, **BUDGET, confidence=0.95))
    assert read_state(log.checkpoints[0]).decided
    assert len(log.checkpoints[0].metadata) < 2_500


def test_cases_of_any_size_come_back_from_the_changelog_and_pass_for_profiles():
    log, changelog = CaseLog(), {}
    seen = tuple(Sighting(1e9 + at, 0.001 * at, 1e300) for at in range(8))
    long, short = Suspicion(seen, CaseName("x" * 900, 5), 1e9), Suspicion(seen[:1], CaseName(7, 6), 1e9)
    for changes in ({1: long, 2: long, 3: long}, {2: short, 3: None}):
        changelog |= zip(*log.records(changes), strict=True)
    assert all(len(key) == 8 and (value is None or is_record(value)) for key, value in changelog.items())
    (restored := CaseLog()).restore(list(changelog), list(changelog.values()))
    cases = restored.cases()
    assert [cases.open_case(entity, 1e9, 1) for entity in (1, 2)] == [(Raw(b'"%s"' % (b"x" * 900)), 5), (Raw(b"7"), 6)]
    cases.forget_old(2e9, 1)
    changelog |= zip(*restored.records(cases.take_changes()), strict=True)
    assert set(changelog.values()) == {None}


def test_a_released_window_that_is_taken_over_twice_ends_once_with_its_flags(tmp_path, monkeypatch):
    samples = FIXTURES / "format-3"
    store, group = copy_of(samples / "store", tmp_path, monkeypatch), json.loads((samples / "group.json").read_text())
    lines, log, clock = (samples / "events.jsonl").read_bytes().splitlines(), Log(), Clock()
    left = read_state(Checkpoint(*group["checkpoint"]))
    log.checkpoints[0], clock.now = replace(left, logged=False).at(group["checkpoint"][0]), left.opened
    for start, stop in ((0, left.emitted + 10), (left.emitted + 10, left.emitted + 25)):
        log.send(lines[start:stop])
        drain(*worker(store, log, clock, kind=KeyedConnector, procedure="online", window=50))
    [window] = log.read("windows")
    assert (window["closed_by"], window["size"], len(log.read("scores"))) == ("count", 50, 25)
    assert window["flagged"] == left.decided.flagged + len(log.read("flags"))


def procedures(store, events, tmp_path, *options):
    files = "--input", write_lines(tmp_path / "events.jsonl", events), "--output", tmp_path / "out"
    assert command("run", "--store", store.path, *files, *options) == 0
    return {each["procedure"] for each in read_lines(tmp_path / "out" / "windows.jsonl")}


def test_only_a_model_newly_fitted_with_an_entity_defaults_to_online(raw, store, tmp_path, monkeypatch):
    released = copy_of(FIXTURES / "format-3" / "store", tmp_path / "released", monkeypatch)
    its_events = read_lines(FIXTURES / "format-3" / "events.jsonl")[-50:]
    features = [each.event for each in transactions(50)]
    for _ in ("as fitted", "after a refit"):
        assert procedures(raw, EVENTS[:50], tmp_path) == {"online"}
        assert procedures(released, its_events, tmp_path) == procedures(store, features, tmp_path) == {"conditional"}
        refit(raw), refit(released)
    assert procedures(raw, EVENTS[:50], tmp_path, "--procedure", "conditional") == {"conditional"}
    assert procedures(released, its_events, tmp_path, "--budget", 5) == {"online"}


@pytest.mark.parametrize(("size", "warnings"), [(2, 1), (60, 0)])
def test_windows_that_close_nearly_empty_are_warned_of_with_the_cure(store, caplog, size, warnings):
    log, clock, events = Log(), Clock(), messages(each.event for each in transactions(12 * size))
    running = worker(store, log, clock, window=1_000)
    with caplog.at_level(logging.WARNING):
        for start in range(0, len(events), size):
            log.send(events[start : start + size])
            drain(*running)
            clock.now += 300
    assert caplog.text.count("nearly empty") == caplog.text.count("Use --procedure online") == warnings


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cases": "1h"}, "--entity"),
        ({"priority": "money"}, "--amount"),
        ({"procedure": "bh", "block": 0.01}, "online"),
    ],
)
def test_a_setting_that_could_have_no_effect_is_refused(store, settings, cause):
    with pytest.raises(InputError, match=cause):
        worker(store, Log(), **settings)


def test_neither_a_case_nor_a_priority_gives_away_what_is_masked(fitted_raw):
    store = Store(fitted_raw)
    with pytest.raises(InputError, match="--redact"):
        worker(store, keyed(1), **BUDGET, redact=["amount"], frozen=True)
    flags = finish(store, keyed(1, EVENTS[:900]), **BUDGET, redact=["id"], frozen=True).read("flags")
    assert {flag["case"] for flag in flags} == {"[redacted]"}


def test_an_attack_raises_the_ceilings_gauge_and_a_warning(raw, caplog):
    finish(raw, log := keyed(1, EVENTS[:600]), kind=KeyedConnector, observer=(notes := Notes()))
    assert "loosens its threshold no further" not in caplog.text
    attack = [event | {"amount": 9_000.0} for event in EVENTS[600:1_200]]
    finish(raw, keyed(1, attack, log), kind=KeyedConnector, observer=notes)
    assert notes.latest(Name.THRESHOLD_AT_CEILING) == 1
    assert "loosens its threshold no further" in caplog.text
