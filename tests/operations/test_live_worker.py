"""What the metrics of a real worker say as its input changes."""

import json
import subprocess

import pytest

from devtools.broker import free_port
from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from tests.operations import stack


class PipedWorker:
    def __init__(self, service):
        self.service = service
        self.metric = service.metric
        self.sent = 0

    def send(self, transactions):
        lines = [json.dumps(transaction.event).encode() + b"\n" for transaction in transactions]
        self.service.process.stdin.writelines(lines)
        self.service.process.stdin.flush()
        self.sent += len(lines)
        self.service.wait_for("scores", lambda: self.metric("events_total") == self.sent)

    def alarms_logged(self):
        return self.service.log.read_text().count("Drift alarm")


@pytest.fixture
def worker(volume, tmp_path):
    port = free_port()
    flags = [f"--store={volume / 'store'}", "--input=-", f"--output={tmp_path / 'out'}", f"--metrics={port}"]
    with stack.running(["stream-icp", "run", *flags], port, tmp_path / "worker.log", stdin=subprocess.PIPE) as service:
        yield PipedWorker(service)


def on_holiday(transactions):
    """Customers spend more, and far from home."""
    for transaction in transactions:
        event = transaction.event
        event.update(amount=3 * event["amount"], km_from_home=event["km_from_home"] and 20 * event["km_from_home"])
        yield transaction


@pytest.mark.slow
def test_drift_raises_the_alarm_and_recalibrate_clears_it(worker, volume, tmp_path):
    worker.send(simulate(20_000, seed=1))
    assert (worker.metric("drift_alarm"), worker.alarms_logged()) == (0, 0)

    worker.send(on_holiday(simulate(10_000, seed=2)))
    assert (worker.metric("drift_alarm"), worker.alarms_logged()) == (1, 1)
    assert [worker.metric("field_drift", field=name) for name in ("amount", "km_from_home", "currency")] == [1, 1, 0]

    write_history(tmp_path / "fresh.csv", on_holiday(simulate(5000, seed=3)))
    recalibrate = ["stream-icp", "recalibrate", tmp_path / "fresh.csv", "--store", volume / "store"]
    subprocess.run(recalibrate, env=stack.ENVIRONMENT, check=True)
    worker.service.wait_for("the new version", lambda: worker.metric("model_version") == 2)
    worker.send(on_holiday(simulate(20_000, seed=4)))
    assert (worker.metric("drift_alarm"), worker.alarms_logged()) == (0, 1)
    assert worker.metric("drift_ratio") == pytest.approx(1.08, abs=0.25)
    assert worker.metric("field_drift", field="amount") == 0


def test_the_compose_files_fit_keeps_an_existing_store(volume):
    (volume / "history.csv").unlink()
    subprocess.run(stack.command_of("fit", {"/data": volume}), env=stack.ENVIRONMENT, check=True)
    assert not (volume / "history.csv").exists()
