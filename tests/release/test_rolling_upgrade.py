"""Workers of each release and of this one share a group and a store, and the lead passes back and forth."""

import io
import os
import subprocess
import tarfile
from contextlib import contextmanager
from itertools import islice

import pytest

from benchmarks.faults.audit import Ledger
from benchmarks.faults.group import Group
from devtools.feature_tables import simulate
from devtools.worker import run_command
from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.store import Store
from stream_icp.store.manifest import FORMAT
from stream_icp.training.updates import refit
from tests.support import ROOT, require

RELEASES = {1: "a4e8ebd", 2: "11ba682", 3: "e4b0129"}
ROUND = 300
WORKER = {"client": "confluent", "window": 50, "window_seconds": 2, "alpha": 0.5, "refit_after": 10**6}


class Upgrade:
    """A group on a store that a release fitted: plain events for the first, profiles and `online` for the others."""

    def __init__(self, release, cluster, folder, monkeypatch):
        self.source, self.monkeypatch = folder / "source", monkeypatch
        archive = subprocess.run(
            ["git", "archive", RELEASES[release], "stream_icp", "connectors"],
            cwd=ROOT,
            capture_output=True,
            check=False,
        )
        require(archive.returncode == 0, "This test needs the repository's history.")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            for member in filter(tarfile.TarInfo.isfile, files):
                (self.source / member.name).parent.mkdir(parents=True, exist_ok=True)
                (self.source / member.name).write_bytes(files.extractfile(member).read())

        self.store, self.release = Store(folder / "store"), release
        columns = {"label": "is_fraud", "id": "id", "toolbox": '["gaussian", "logistic"]'}
        settings = WORKER | {"store": self.store.path}
        if release == 1:
            history, self.stream = simulate(3000), simulate(10**5, first=3000, fraud_rate=0.05)
        else:
            history, self.stream = simulate_payments(30, cards=300), simulate_payments(None, first_day=30, cards=300)
            columns |= {"time": "time", "entity": "card", "amount": "amount", "watch": "terminal", "label_delay": "1d"}
            settings |= {"procedure": "online", "keep_events": "30d"}
        write_history(folder / "history.csv", history)
        with self.old_code():
            run_command("fit", folder / "history.csv", store=self.store.path, **columns)
        assert self.store.active().manifest().format_version == release
        self.group = Group(cluster, cluster.create_topic(2), folder, settings)
        self.sent, self.labelled = 0, []

    @contextmanager
    def old_code(self):
        with self.monkeypatch.context() as patch:
            patch.setenv("PYTHONPATH", f"{self.source}{os.pathsep}{self.source / 'connectors'}")
            patch.setenv("PYTHONSAFEPATH", "1")
            yield

    def add_old(self):
        with self.old_code():
            return self.add()

    def add(self, **settings):
        worker = self.group.add(**settings)
        self.group.settle()
        return worker

    def stop(self, worker):
        self.group.remove(worker).terminate()
        self.group.settle()

    def leads(self, worker):
        return (f"{self.group.topic}.labels", 0) in self.group.members()[worker.name]

    def send(self):
        """Some events, and labels that call every 20th a fraud."""
        group, events = self.group, [each.event for each in islice(self.stream, ROUND)]
        keys = [event.get("card", event["id"]).encode() for event in events]
        group.cluster.produce(group.topic, events, keys=keys, config={"partitioner": "murmur2"})
        group.cluster.produce(f"{group.topic}.labels", [event | {"is_fraud": 1} for event in events[::20]])
        self.sent += ROUND
        self.labelled += [event["id"] for event in events[::20]]
        windows = f"{group.topic}.windows"
        group.until(
            lambda: sum(each["size"] for each in group.cluster.read_json(windows)) >= self.sent, "all was judged"
        )

    def wait_for_labels(self):
        self.group.until(
            lambda: len(self.store.labels.query("SELECT 1 FROM labels")) == len(self.labelled), "labels came"
        )


@pytest.mark.slow
@pytest.mark.kafka
@pytest.mark.parametrize("release", RELEASES)
def test_no_worker_exits_and_nothing_is_lost_or_repeated(release, broker, tmp_path, monkeypatch):
    upgrade = Upgrade(release, broker, tmp_path, monkeypatch)
    store, group = upgrade.store, upgrade.group
    with group:
        old = upgrade.add_old()
        upgrade.send()
        new = upgrade.add(hold_refits=True, refit_after=5)
        assert upgrade.leads(old)
        tables = store.labels.query("SELECT sql FROM sqlite_master")
        upgrade.send()
        if release == 1:  # which never takes the flags from the inbox, so that a follower would stand in
            assert store.inbox.files()
            for path in store.inbox.files():
                os.utime(path, (0, 0))
        upgrade.send()
        upgrade.wait_for_labels()
        assert store.labels.query("SELECT sql FROM sqlite_master") == tables

        upgrade.stop(old)
        upgrade.send()
        group.until(lambda: store.pointer().held_refit, "the new leader had refitted")
        old = upgrade.add_old()
        upgrade.stop(new)
        upgrade.send()
        upgrade.wait_for_labels()

        # Without --hold-refits: an old leader keeps its version if the format is new, and labels are stored or wait.
        store.activate(store.pointer().held_refit)
        answer = "upgrade it" if release < FORMAT else f"Version {store.pointer().version} now scores"
        group.until(lambda: answer in old.log, "the old worker had met the new version")
        upgrade.send()
        new = upgrade.add()
        upgrade.stop(old)
        upgrade.send()
        upgrade.wait_for_labels()
        group.remove(new).terminate()

    ledger = Ledger.read(broker, group.topic)
    assert (ledger.violations(), len(ledger.scores)) == ({}, 7 * ROUND)
    assert {score["model"] for score in ledger.scores} == {1, 2}
    assert sorted(store.folder(refit(store)).labelled().ids) == sorted(upgrade.labelled)
    assert store.labels.query("PRAGMA user_version") == [(min(release, 2),)]
