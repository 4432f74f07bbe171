"""docs/undo.md, followed on real workers and a real broker."""

import re
import shlex
import shutil
import subprocess
import sys
import time

import pytest

from benchmarks.faults.group import Group
from devtools.worker import Worker
from stream_icp.durations import utc
from stream_icp.feedback.store import Store
from tests.feedback.helpers import NO_REFITS, by_id
from tests.stores import payments
from tests.test_manual import blocks

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

PAYMENTS = payments(6)
EVENTS = [each.event for each in PAYMENTS]
SETTINGS = {"keep_events": "90d", "window_seconds": 1, **NO_REFITS}


def follow(words, store, start="", end=""):
    """Run the page's command that has these words."""
    [line] = [line for block in blocks("docs/undo.md", "sh") for line in block.splitlines() if words in line]
    line = re.sub(r"--from \S+ --to \S+", f"--from {start} --to {end}", line)
    line = re.sub("^stream-icp", f"{sys.executable} -m stream_icp", line)
    assert store.path.name == "store"
    done = subprocess.run(shlex.split(line, comments=True), cwd=store.path.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def screen(group, events, total):
    group.cluster.produce(group.topic, events, keys=[event["card"].encode() for event in events])
    judged = f"{group.topic}.windows"
    group.until(lambda: sum(each["size"] for each in group.cluster.read_json(judged)) == total, "all were judged")


def label_count(store):
    return len(store.labels.query("SELECT key FROM labels"))


def test_labels_and_events_are_taken_back_from_a_live_group(broker, fitted_raw, tmp_path):
    store, clean = (Store(shutil.copytree(fitted_raw, tmp_path / name / "store")) for name in ("live", "clean"))
    before, during, after, last = EVENTS[:600], EVENTS[600:1000], EVENTS[1000:1400], EVENTS[1400:1800]
    frauds = by_id([each for each in PAYMENTS[:600] if each.fraud])
    p_values = []
    for each in (store, clean):
        topic, bad = broker.create_topic(3), during * (each is store)
        with Group(broker, topic, each.path.parent, {"store": each.path, **SETTINGS}) as group:
            for _ in range(2):
                group.add()
            group.settle()
            screen(group, before + [event | {"amount": 4 * event["amount"]} for event in bad] + after, 1000 + len(bad))
            broker.produce(f"{topic}.labels", frauds)
            group.until(lambda each=each: len(each.snapshot.read().reports) == len(frauds), "the frauds were known")
            if bad:
                time.sleep(2)
                broker.produce(f"{topic}.labels", by_id(PAYMENTS[:1400], is_fraud=1))
                group.until(lambda: label_count(store) == 1400, "the job's labels had come")
                began = min(store.labels.query("SELECT received FROM labels ORDER BY received DESC LIMIT 1300"))[0]
                group.until(lambda: any("A surge" in one.log for one in group.workers), "the surge was noticed")
                assert "is kept: version 1" in " ".join(follow("models", store).split())
                assert "Took back" in follow("discard --labels", store, utc(began - 1), utc(time.time() + 1))
                assert "400 events" in follow("discard --events", store, during[0]["time"], during[-1]["time"])
                group.until(lambda: all("Version 2 now" in one.log for one in group.workers), "it was taken up")
            time.sleep(2)  # for every worker to read the snapshot
            screen(group, last, 1400 + len(bad))
        scores = {score["id"]: score["p_value"] for score in broker.read_json(f"{topic}.scores")}
        p_values.append([scores[event["id"]] for event in last])
    assert p_values[0] == p_values[1]


def test_a_restored_backup_reads_the_later_labels_again_and_the_store_keeps_to_its_topic(broker, fitted_raw, tmp_path):
    store, topic = Store(shutil.copytree(fitted_raw, tmp_path / "store")), broker.create_topic(3)
    settings, labels = {"store": store.path, **SETTINGS}, by_id(PAYMENTS[:119])
    with Group(broker, topic, tmp_path, settings) as group:
        group.add()
        group.settle()
        screen(group, EVENTS[:200], 200)
        for part, total in (labels[:70], 70), (labels[70:], 119):
            if total == 119:
                follow("tar -c", store)
            broker.produce(f"{topic}.labels", part)
            group.until(lambda total=total: label_count(store) == total, "the labels had come")
        group.remove(group.workers[0]).terminate()
        follow("mv store", store)
        follow("tar -x", store)
        assert label_count(store) == 70
        worker = group.add()
        group.until(lambda: label_count(store) == 119, "the labels had come again")
        assert "read again" in worker.log

    other = {"bootstrap": broker.bootstrap, "topic": broker.create_topic(1), "store": store.path}
    with Worker(tmp_path / "second.log", other) as second:
        assert second.process.wait(120) == 2
        assert f"serves the topic {topic}" in second.log
    broker.produce(other["topic"], EVENTS[:5])
    with Worker(tmp_path / "frozen.log", other | {"frozen": True}):
        assert len(broker.read(f"{other['topic']}.scores", 5)) == 5
