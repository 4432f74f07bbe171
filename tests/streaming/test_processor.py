import base64
import hashlib
import shutil
from collections import Counter
from dataclasses import replace

import pytest

from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.models.pipeline import Pipeline
from stream_icp.observer import Name, Observer
from stream_icp.store.versions import KEPT_VERSIONS
from stream_icp.streaming.connector import Checkpoint
from stream_icp.training.updates import refit
from tests.stores import add_labels, fraud_labels, messages, pool_labels, transactions, unplaced
from tests.streaming.memory import Clock, Log, drain, sorted_outputs, trouble, worker

EVENTS = messages(each.event for each in transactions(900, fraud_rate=0.1))


class Counts(Observer):
    def __init__(self):
        self.seen = Counter()

    def scored(self, p_values, latency):
        self.seen["scores"] += len(p_values)

    def window_closed(self, window):
        self.seen["flags"] += window.flagged

    def dead_letters(self, cause, count, of_labels):
        self.seen["dead-letters"] += count

    def count(self, name, amount=1, *labels):
        if name is Name.MODEL_REFUSALS_TOTAL:
            self.seen["refused"] += amount


def messy_log():
    log = Log(partitions=3, stride=2)
    for partition in range(3):
        values = EVENTS[300 * partition : 300 * (partition + 1)]
        log.send([each for at, value in enumerate(values) for each in [value] + [b"{"] * (at % 37 == 0)], partition)
    return log


def test_scores_leave_at_once_and_flags_when_the_window_is_full(store):
    log = Log()
    processor, connector = worker(store, log)
    log.send(EVENTS[:99])
    drain(processor, connector)
    assert (len(log.read("scores")), log.read("flags"), log.read("windows")) == (99, [], [])
    assert log.checkpoints[0].offset == 0

    log.send(EVENTS[99:101])
    drain(processor, connector)
    [window], flags, scores = log.read("windows"), log.read("flags"), log.read("scores")
    assert (window["size"], window["closed_by"], window["flagged"]) == (100, "count", len(flags))
    assert [score["window"] for score in scores] == ["0-0"] * 100 + ["0-100"]
    p_values = {score["id"]: score["p_value"] for score in scores}
    assert flags
    assert all(flag["p_value"] == p_values[flag["id"]] and flag["event"]["id"] == flag["id"] for flag in flags)
    assert log.checkpoints[0].offset == 100


def test_a_window_closes_at_its_deadline_in_silence_even_across_a_restart(store):
    log, clock = Log(), Clock()
    log.send(EVENTS[:3])
    drain(*worker(store, log, clock))
    clock.now += 59
    processor, connector = worker(store, log, clock)
    drain(processor, connector)
    assert log.read("windows") == []
    clock.now += 1
    drain(processor, connector)
    assert [(window["size"], window["closed_by"]) for window in log.read("windows")] == [(3, "time")]
    assert (len(log.read("scores")), log.checkpoints[0]) == (3, Checkpoint(3))


@pytest.mark.parametrize("seed", range(6))
def test_crashes_failed_commits_and_batch_sizes_change_no_output(store, seed):
    calm, troubled = messy_log(), messy_log()
    drain(*worker(store, calm))
    trouble(store, troubled, seed)
    assert calm.read("flags")
    assert sorted_outputs(troubled) == sorted_outputs(calm)
    assert (len(calm.read("scores")), len(calm.read("windows")), len(calm.read("dead-letters"))) == (900, 9, 27)


def test_an_observer_hears_only_of_committed_work(store):
    log, counts = messy_log(), Counts()
    processor, connector = worker(store, log, observer=counts, batch_size=70)
    processor.step()
    connector.fail_next = "before"
    drain(processor, connector)
    assert counts.seen == {output: len(log.read(output)) for output in ("scores", "flags", "dead-letters")}


def test_a_new_version_starts_at_the_next_window_even_across_a_restart(store):
    log = Log()
    log.send(EVENTS[:50])
    drain(*worker(store, log))
    add_labels(store, fraud_labels(30))
    refit(store)
    log.send(EVENTS[50:250])
    drain(*worker(store, log))
    assert [score["model"] for score in log.read("scores")] == [1] * 100 + [2] * 150
    assert [window["model"] for window in log.read("windows")] == [1, 2]


def test_pruning_spares_the_version_of_an_open_window_until_it_closes(store, fitted):
    log = Log()
    log.send(EVENTS[:50])
    drain(*worker(store, log))
    for _ in range(KEPT_VERSIONS + 1):
        store.publish(fitted)
    assert store.numbers()[:2] == [1, 3]
    log.send(EVENTS[50:150])
    drain(*worker(store, log))
    assert [(window["model"], window["closed_by"]) for window in log.read("windows")] == [(1, "count")]
    store.publish(fitted)
    assert len(store.numbers()) == KEPT_VERSIONS


def test_a_window_whose_version_is_gone_is_closed_as_recovered(store, fitted, caplog):
    log = Log()
    log.send(EVENTS[:50])
    drain(*worker(store, log))
    store.publish(fitted)
    shutil.rmtree(store.folder(1).path)
    log.send(EVENTS[50:60])
    drain(*worker(store, log))
    assert [(each["size"], each["closed_by"]) for each in log.read("windows")] == [(50, "recovered")]
    assert len(log.read("scores")) == 60
    assert "Version 1" in caplog.text


@pytest.mark.parametrize("left", [40, 0])
def test_a_window_whose_events_were_compacted_away_still_gets_its_record(store, left):
    log = Log()
    log.send(EVENTS[:50])
    drain(*worker(store, log))
    log.events[0], log.end = log.events[0][:left], 50
    drain(*worker(store, log))
    assert [(each["size"], each["closed_by"]) for each in log.read("windows")] == [(left, "recovered")]


def test_a_smaller_window_after_a_restart_keeps_the_events_already_scored_together(store):
    log = Log()
    log.send(EVENTS[:50])
    drain(*worker(store, log))
    log.send(EVENTS[50:70])
    drain(*worker(store, log, window=20))
    assert [window["size"] for window in log.read("windows")] == [50, 20]


def test_a_damaged_version_is_refused_by_name_and_the_running_one_kept(store, fitted, caplog):
    log, counts = Log(), Counts()
    processor, connector = worker(store, log, observer=counts)
    (store.folder(store.publish(fitted)).path / "calibration.npz").write_bytes(b"PK")
    log.send(EVENTS[:150])
    drain(processor, connector)
    assert {score["model"] for score in log.read("scores")} == {1}
    assert counts.seen["refused"] == 1
    assert "Version 2" in caplog.text
    assert "calibration.npz" in caplog.text


def test_offset_metadata_of_another_program_is_ignored_and_of_a_newer_release_refused(store):
    log = Log()
    log.send(EVENTS[:10])
    log.checkpoints[0] = Checkpoint(4, "reset by hand")
    drain(*worker(store, log))
    assert len(log.read("scores")) == 6
    log.checkpoints[0] = Checkpoint(4, '{"stream_icp": 3}')
    with pytest.raises(InputError, match="format 3"):
        drain(*worker(store, log))


def test_an_event_without_an_id_gets_its_position(store):
    log = Log(partitions=2, stride=3)
    log.send([EVENTS[0], b'{"amount": 5}'], partition=1)
    drain(*worker(store, log))
    assert log.read("scores")[1]["id"] == "1:3"


def test_a_dead_letter_keeps_the_bytes_and_their_place(store):
    log = Log()
    log.send([EVENTS[0], b"\xff\x00", None, EVENTS[1]])
    drain(*worker(store, log))
    broken, tombstone = log.read("dead-letters")
    assert (base64.b64decode(broken["value_base64"]), broken["source"], broken["offset"]) == (b"\xff\x00", "events", 1)
    assert (tombstone["cause"], tombstone["value_base64"]) == ("tombstone", None)
    assert len(log.read("scores")) == 2


def test_each_cause_of_dead_letters_is_logged_once_a_minute_without_values(store, caplog):
    log, clock = Log(), Clock()
    running = worker(store, log, clock)
    for seconds in (0, 59, 1):
        clock.now += seconds
        log.send([b'{"amount": "secret"}', b'{"amount": "secret"}', None])
        drain(*running)
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert [("invalid_value" in each, "'amount'" in each) for each in warnings] == [(True, True), (False, False)] * 2
    assert "secret" not in caplog.text


def test_flags_and_dead_letters_shrink_to_fit_their_output(store):
    log, junk = Log(), b"x" * 5000
    log.send([*(event[:-1] + b', "note": "%s"}' % junk for event in EVENTS[:100]), junk])
    drain(*worker(store, log, limit=2000))
    [letter], flags = log.read("dead-letters"), log.read("flags")
    assert max(len(record) for records in log.outputs.values() for record in records) <= 2000
    assert (letter["truncated"], letter["size"], letter["sha256"]) == (True, 5000, hashlib.sha256(junk).hexdigest())
    assert flags
    assert all(flag["event"] is None and flag["event_omitted"] for flag in flags)


def test_an_event_on_which_a_model_fails_does_not_disturb_its_neighbours(store, monkeypatch):
    calm, troubled, score = Log(), Log(), Pipeline.score
    calm.send(EVENTS[:20])
    drain(*worker(store, calm))

    def fragile(pipeline, rows):
        if (rows.numbers == 123456).any():
            raise ValueError("123456 is too much")
        return score(pipeline, rows)

    monkeypatch.setattr(Pipeline, "score", fragile)
    troubled.send([*EVENTS[:7], b'{"amount": 123456}', *EVENTS[7:20]])
    drain(*worker(store, troubled))
    [letter] = troubled.read("dead-letters")
    assert (letter["cause"], letter["offset"], "123456" in letter["detail"]) == ("unscorable", 7, False)
    assert unplaced(troubled.read("scores")) == unplaced(calm.read("scores"))


def test_labels_are_on_disk_even_when_their_commit_fails(store):
    log = Log()
    processor, connector = worker(store, log)
    log.labels += [*messages(fraud_labels(3)), EVENTS[0]]
    connector.fail_next = "before"
    processor.step()
    assert (len(pool_labels(store)), log.label_offset) == (3, 0)
    drain(processor, connector)
    assert (store.pending().changes, log.label_offset) == (3, 4)
    assert [(each["cause"], each["source"]) for each in log.read("dead-letters")] == [("invalid_label", "labels")]


def test_another_store_with_the_same_version_number_is_not_mistaken_for_it(store, fitted, tmp_path):
    log, other = Log(), Store(tmp_path / "other")
    other.publish(replace(fitted, labelled=fitted.history))
    log.send(EVENTS[:50])
    drain(*worker(store, log))
    drain(*worker(other, log))
    assert [window["closed_by"] for window in log.read("windows")] == ["recovered"]
