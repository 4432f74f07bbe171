"""A replay follows the events' time: labels, verdicts and refits act when they would have, and no sooner."""

import shutil
import time

import numpy as np
import polars as pl
import pytest

from devtools.worker import Worker, wait_until
from stream_icp.demo.payments import timestamp
from stream_icp.feedback.store import Store
from tests.stores import command, read_lines, write_lines
from tests.timed_stores import FIRST_DAY, timed_payments

NO_REFITS = ("--refit-after", 10**9, "--refit-seconds", 1e12)
STREAM, LABELS = timed_payments(6)
EVENTS = [each.event for each in STREAM]


@pytest.fixture
def run(fitted_timed, tmp_path):
    def run(name, labels, *options, events=EVENTS, status=0):
        store = Store(shutil.copytree(fitted_timed, tmp_path / name / "store"))
        files = ["--input", write_lines(tmp_path / name / "events.jsonl", events), "--output", tmp_path / name / "out"]
        files += ["--labels", write_lines(tmp_path / name / "labels.jsonl", labels)]
        common = ["--replay", "--procedure", "online", "--keep-events", "30d", "--alpha", 0.3]
        common += ["--window-seconds", 3 * 3600]
        assert command("run", "--store", store.path, *files, *common, *options) == status
        return store, [] if status else read_lines(tmp_path / name / "out" / "scores.jsonl")

    return run


def first_difference(one, other):
    return next((event["time"] for event, a, b in zip(EVENTS, one, other, strict=True) if a != b), None)


@pytest.mark.slow
def test_no_label_changes_anything_before_its_own_time(run):
    moment = timestamp(FIRST_DAY + 3, 40_000)
    early = [each for each in LABELS if each["reported_at"] <= moment]
    retracted = [each | {"is_fraud": 0, "reported_at": timestamp(FIRST_DAY + 3, 40_001)} for each in early]
    options = "--refit-after", 5, "--refit-interval", "2d"
    store, without = run("without", early, *options)
    _, with_later = run("with", retracted + LABELS, *options)
    assert store.pointer().version > 2
    assert moment < first_difference(without, with_later) < timestamp(FIRST_DAY + 4)


@pytest.mark.slow
def test_a_fraud_counts_from_the_first_event_after_its_label_time_for_any_step(run):
    _, fine = run("fine", LABELS, *NO_REFITS, "--window-seconds", 60)
    _, coarse = run("coarse", LABELS, *NO_REFITS, "--window-seconds", 6 * 3600)
    _, none = run("none", LABELS[:1], *NO_REFITS)
    assert [each["p_value"] for each in fine] == [each["p_value"] for each in coarse]
    assert [each["p_value"] for each in fine] != [each["p_value"] for each in none]


@pytest.mark.slow
def test_a_replay_repeats_bit_for_bit_and_keeps_to_its_schedule(run, tmp_path, capsys):
    options = "--review-delay", "4h", "--refit-interval", "2d", "--recalibrate-every", "3d", "--refit-after", 2
    (store, scores), _ = run("one", LABELS, *options), run("two", LABELS, *options)
    for output in ("scores", "flags", "windows"):
        assert len({(tmp_path / name / "out" / f"{output}.jsonl").read_bytes() for name in ("one", "two")}) == 1
    refits = [number for number in store.numbers() if store.folder(number).manifest().made_by == "refit"]
    began = [
        np.datetime64(next(e for e, s in zip(EVENTS, scores, strict=True) if s["model"] == n)["time"][:-1])
        for n in refits
    ]
    assert len(refits) == 3
    assert np.diff(began).min() >= np.timedelta64(2, "D")
    assert "wait for their event" not in capsys.readouterr().err


def test_verdicts_come_after_the_review_delay_and_know_of_later_labels(run):
    store, scores = run("reviewed", LABELS, *NO_REFITS, "--cases", 0, "--review-delay", "1d", "--redact", "id")
    fraud = {each.event["id"]: each.fraud for each in STREAM}
    verdicts = dict(store.labels.query("SELECT substr(key, 4), outlier FROM flags WHERE outlier IS NOT NULL"))
    flags = [event for event, score in zip(EVENTS, scores, strict=True) if score["flagged"]]
    due = {each["id"] for each in flags if each["time"] < timestamp(FIRST_DAY + 4, 70_000)}
    young = {each["id"] for each in flags if each["time"] > timestamp(FIRST_DAY + 5) and not fraud[each["id"]]}
    assert {name: fraud[name] for name in verdicts} == verdicts
    assert due <= verdicts.keys()
    assert set(verdicts.values()) == {0, 1}
    assert young.isdisjoint(verdicts)


def test_kept_events_expire_and_windows_close_by_the_events_time(run, tmp_path):
    store, _ = run(
        "short", LABELS[:1], *NO_REFITS, "--keep-events", "2d", "--procedure", "bh", "--window-seconds", 1800
    )
    times = pl.read_parquet([file.path for file in store.kept.files()])["time"]
    assert 1.9 * 86_400 < times.max() - times.min() < 2.3 * 86_400
    seconds, start = [np.datetime64(each["time"][:-1], "s").astype(int) for each in EVENTS], 0
    for window in read_lines(tmp_path / "short" / "out" / "windows.jsonl")[:-1]:
        stop = start + window["size"]
        assert seconds[stop - 1] < seconds[start] + 1800 <= seconds[stop]
        start = stop


def test_an_absurd_time_does_not_make_labels_due(run):
    events = [*EVENTS[:100], EVENTS[100] | {"time": timestamp(FIRST_DAY + 5)}, *EVENTS[101:400]]
    store, _ = run("absurd", LABELS, *NO_REFITS, events=events)
    (latest,) = store.labels.query("SELECT max(label_time) FROM labels")[0]
    assert latest <= np.datetime64(EVENTS[399]["time"][:-1], "s").astype(int)


def test_a_file_out_of_order_is_refused(run, capsys):
    run("sorted by card", LABELS, events=sorted(EVENTS, key=lambda each: each["card"]), status=2)
    assert "is not in time order" in capsys.readouterr().err


def test_a_replay_needs_a_time_and_verdicts_need_a_replay(store, tmp_path, capsys):
    files = (
        "--store",
        store.path,
        "--input",
        write_lines(tmp_path / "e.jsonl", EVENTS[:3]),
        "--output",
        tmp_path / "out",
    )
    assert command("run", *files, "--replay") == command("run", *files, "--review-delay", "1h") == 2
    errors = capsys.readouterr().err
    assert "Fit it with --time" in errors
    assert "only --replay" in errors


@pytest.mark.kafka
@pytest.mark.slow
def test_kafka_gives_the_features_of_a_replay(run, fitted_timed, broker, tmp_path):
    """The worker gets six hours' labels at a time, just before their time. The replay gets all at once."""
    replayed, _ = run("replay", LABELS, *NO_REFITS, events=EVENTS[:1_500])
    store, topic = Store(shutil.copytree(fitted_timed, tmp_path / "kafka")), broker.create_topic(partitions=1)
    settings = {"store": store.path, "bootstrap": broker.bootstrap, "topic": topic, "procedure": "online"}
    settings |= {"keep_events": "30d", "refit_after": 10**9, "refit_seconds": 1e12, "window_seconds": 0.3}
    stream_ids, sent, scored = {each["id"] for each in EVENTS}, set(), 0

    with Worker(tmp_path / "worker.log", settings) as worker:
        broker.wait_for_topic(f"{topic}.labels")
        for step in range(6):
            until = timestamp(FIRST_DAY, (step + 1) * 6 * 3600)
            unseen = stream_ids - {each["id"] for each in EVENTS[:scored]}
            labels = [each for each in LABELS if each["reported_at"] <= until and each["id"] not in sent | unseen]
            sent.update(each["id"] for each in labels)
            broker.produce(f"{topic}.labels", labels)
            wait_until(lambda: len(store.snapshot.read().reports) == len(sent), "the labels are joined")
            time.sleep(1.5)  # for the worker to read the snapshot, and to close its window
            events = [each for each in EVENTS[scored:] if each["time"] < until]
            broker.produce(topic, events)
            scored += len(events)
            wait_until(lambda count=scored: len(kept(store)) == count, "the events are kept")
        worker.terminate()
    live, expected = kept(store), kept(replayed).head(scored)
    assert live.select(pl.selectors.contains("terminal known frauds")).to_numpy().any()
    assert live.equals(expected)


def kept(store):
    with store.labels.locked():
        frames = [pl.read_parquet(file.path) for file in store.kept.files()]
    return pl.concat(frames).sort("id").select("id", "p_value", pl.selectors.starts_with("feature.")) if frames else []
