"""Profiles and reports in the stream."""

import random
import shutil
import zlib
from datetime import datetime, timedelta

import pytest

from stream_icp.errors import InputError
from stream_icp.observer import Name
from stream_icp.streaming.connector import Checkpoint
from tests.feedback.helpers import Notes
from tests.stores import command, messages, payments, read_lines, write_lines
from tests.streaming.memory import KeyedConnector, Log, drain, sorted_outputs, trouble, worker

SAMPLE = payments(3)
EVENTS = [each.event for each in SAMPLE]


def keyed(events=EVENTS, partitions=3, by="card", log=None):
    log = log or Log(partitions, stride=2)
    for event in events:
        key = str(event[by or "id"]).encode()
        log.send(messages([event]), zlib.crc32(key) % len(log.events), [key] if by else ())
    return log


def run(store, log, **settings):
    drain(*worker(store, log, kind=KeyedConnector, **settings))
    return log


def p_values(scores):
    return {each["id"]: each["p_value"] for each in scores}


@pytest.mark.parametrize("seed", range(4))
def test_partitions_crashes_and_failed_commits_give_the_p_values_of_a_file(raw, tmp_path, seed):
    events = write_lines(tmp_path / "events.jsonl", EVENTS)
    assert command("run", "--store", raw.path, "--input", events, "--output", tmp_path / "out") == 0
    calm, troubled = run(raw, keyed(), window=20, procedure="conditional"), keyed()
    trouble(raw, troubled, seed, kind=KeyedConnector, window=20, procedure="conditional")
    assert sorted_outputs(troubled) == sorted_outputs(calm)
    assert troubled.changelog == calm.changelog
    assert p_values(calm.read("scores")) == p_values(read_lines(tmp_path / "out" / "scores.jsonl"))


def test_a_label_acts_from_the_next_window_even_across_a_rebuild(raw):
    labels = messages(event | {"is_fraud": 1} for event in EVENTS[:200])
    settings = {"procedure": "conditional", "window": 1000, "refit_after": 1000}
    unlabelled = run(raw, keyed(partitions=1), **settings)
    log = keyed(EVENTS[:900], partitions=1)
    running = worker(raw, log, kind=KeyedConnector, **settings)
    drain(*running)
    log.labels += labels
    drain(*running)
    run(raw, keyed(EVENTS[900:], log=log), **settings)
    assert log.read("windows")[0] == unlabelled.read("windows")[0]
    assert log.read("scores")[:1000] == unlabelled.read("scores")[:1000]
    assert p_values(log.read("scores")[1000:]) != p_values(unlabelled.read("scores")[1000:])


def test_chargebacks_by_id_on_files_act_as_whole_events_do_for_any_batch_size(raw, fitted_raw, tmp_path, monkeypatch):
    events, results = write_lines(tmp_path / "events.jsonl", EVENTS), []
    frauds = [each for each in SAMPLE if each.fraud]
    by_id, whole = [each.chargeback() for each in frauds], [each.labelled() for each in frauds]
    for at, (labels, batch_size) in enumerate([(by_id, 5000), (by_id, 37), (whole, 5000), (by_id[-1:], 5000)]):
        monkeypatch.setenv("STREAM_ICP_BATCH_SIZE", str(batch_size))
        store = shutil.copytree(fitted_raw, tmp_path / f"store-{at}")
        options = ["--labels", write_lines(tmp_path / "labels.jsonl", labels), "--output", tmp_path / str(at)]
        options += ["--keep-events", "30d", "--window", 200, "--refit-after", 1000]
        assert command("run", "--store", store, "--input", events, *options) == 0
        results.append(read_lines(tmp_path / str(at) / "scores.jsonl"))
    assert results[0] == results[1] == results[2] != results[3]


@pytest.mark.parametrize("by", [None, "id", "terminal"])
def test_a_topic_that_is_not_keyed_by_the_entity_stops_before_any_output(raw, by):
    log = keyed(by=by)
    with pytest.raises(InputError, match="not keyed by 'card'"):
        run(raw, log)
    assert not log.outputs


def test_one_partition_needs_no_key_and_a_stray_event_only_warns(raw, caplog):
    assert len(run(raw, keyed(partitions=1, by=None)).read("scores")) == len(EVENTS)
    assert "incomplete" not in caplog.text
    log = run(raw, keyed(EVENTS[-1:], by=None, log=keyed(EVENTS[:-1])))
    assert len(log.read("scores")) == len(EVENTS)
    assert "profiles are incomplete" in caplog.text


def test_a_changed_partition_count_and_a_lost_changelog_are_refused(raw):
    log = run(raw, keyed())
    log.events[3] = []
    with pytest.raises(InputError, match=r"had 3 partitions.*now has 4"):
        run(raw, log)
    del log.events[3], log.changelog[1]
    with pytest.raises(InputError, match="lost the profiles of partition 1"):
        run(raw, log)


def test_an_offset_that_was_moved_by_hand_is_logged(raw, caplog):
    log = run(raw, keyed())
    log.checkpoints[2] = Checkpoint(0)
    run(raw, log)
    assert "partition 2 was not committed with its profiles" in caplog.text


def test_a_connector_of_the_first_release_is_refused_by_name(raw):
    with pytest.raises(InputError, match="cannot store profiles"):
        worker(raw, Log())


def test_a_survivor_without_room_for_all_partitions_loses_no_profile(raw):
    roomy, log, counts = run(raw, keyed(), window=20), keyed(EVENTS[:700]), Notes()
    run(raw, log, window=20)
    run(raw, keyed(EVENTS[700:], log=log), window=20, max_profiles=60, batch_size=50, observer=counts)
    assert max(counts.values[Name.PROFILES,]) <= 60 < counts.total(Name.DROPPED_PROFILES_TOTAL)
    assert log.changelog == roomy.changelog
    assert sorted_outputs(log) == sorted_outputs(roomy)


def test_retries_are_scored_like_their_originals_through_crashes_and_windows(raw):
    chance, sent = random.Random(0), []
    for at, event in enumerate(EVENTS[:600]):
        sent.append(event)
        if chance.random() < 0.1:
            sent += EVENTS[max(0, at - chance.choice([0, 3, 200])) : at + 1][:4]
    clean, counts = p_values(run(raw, keyed(EVENTS[:600]), window=20).read("scores")), Notes()
    calm, troubled = run(raw, keyed(sent), window=20, observer=counts), keyed(sent)
    trouble(raw, troubled, 0, kind=KeyedConnector, window=20)
    assert counts.total(Name.RETRIED_EVENTS_TOTAL) == len(sent) - 600 > 100
    assert all(each["p_value"] == clean[each["id"]] for each in calm.read("scores"))
    assert sorted_outputs(troubled) == sorted_outputs(calm)
    assert troubled.changelog == calm.changelog


@pytest.mark.parametrize(("days", "window"), [(60, 4), (200, 20)])
def test_a_start_long_after_history_flags_as_a_direct_one_through_crashes(raw, tmp_path, days, window):
    later = [
        event | {"time": (datetime.fromisoformat(event["time"]) + timedelta(days)).isoformat()}
        for event in EVENTS[:400]
    ]
    calm, troubled = run(raw, keyed(later), window=window), keyed(later)
    trouble(raw, troubled, days, kind=KeyedConnector, window=window)
    assert sorted_outputs(troubled) == sorted_outputs(calm)
    events = write_lines(tmp_path / "events.jsonl", later)
    assert command("run", "--store", raw.path, "--input", events, "--output", tmp_path / "out") == 0
    assert p_values(calm.read("scores")) == p_values(read_lines(tmp_path / "out" / "scores.jsonl"))
    direct = run(raw, keyed(EVENTS[:400]))
    suspicious = [sum(p <= 0.02 for p in p_values(log.read("scores")).values()) for log in (calm, direct)]
    assert suspicious[0] <= suspicious[1] + 3


def test_a_running_worker_keeps_to_the_profiles_that_it_restored(raw, fitted, caplog):
    log = keyed(EVENTS[:50])
    running = worker(raw, log, kind=KeyedConnector, window=10)
    raw.publish(fitted)
    drain(*running)
    assert {each["model"] for each in log.read("scores")} == {1}
    assert "restart the worker" in caplog.text
