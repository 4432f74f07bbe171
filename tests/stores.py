"""Small, quick stores on simulated transactions, and the command line run in this process."""

import json

import pytest

from devtools.feature_tables import simulate
from stream_icp.cli.main import main
from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history
from stream_icp.feedback.labels.filing import file_labels
from stream_icp.feedback.labels.intake import LabelIntake
from stream_icp.feedback.labels.pool import Label
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.inputs.options import AUTOMATIC
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table

QUICK = FitSettings(toolbox=["gaussian", "logistic"])
QUICK_TOML = 'toolbox = ["gaussian", "logistic"]\n'
HISTORY = 3000
RAW_DAYS, RAW_CARDS = 30, 300


def quick_fit(folder, id_field="id", size=HISTORY, seed=0):
    write_history(folder / "history.csv", simulate(size, seed))
    return fit_table(read_table(folder / "history.csv"), "is_fraud", QUICK, id_field, ["timestamp"])


def quick_store(folder, **options):
    store = Store(folder / "store")
    store.publish(quick_fit(folder, **options))
    return store


def raw_store(folder):
    write_history(folder / "history.csv", simulate_payments(RAW_DAYS, 0, cards=RAW_CARDS))
    (folder / "quick.toml").write_text(QUICK_TOML)
    columns = "--label is_fraud --id id --time time --entity card --amount amount --watch terminal --label-delay 1d"
    options = ["--store", folder / "store", "--config", folder / "quick.toml"]
    assert command("fit", folder / "history.csv", *columns.split(), *options) == 0
    return folder / "store"


def payments(days):
    """Raw payments that follow the history of `raw_store`."""
    return list(simulate_payments(days, 0, first_day=RAW_DAYS, cards=RAW_CARDS))


def transactions(count, **options):
    """Transactions that follow the history."""
    return list(simulate(count, **{"first": HISTORY} | options))


def messages(events):
    return [json.dumps(event).encode() for event in events]


def fraud_labels(count, first=1_000_000):
    return [each.labelled() for each in simulate(count, first=first, fraud_rate=1.0)]


def add_labels(store, labels):
    """Put labels in the pool, where the next update will join them."""
    read = LabelIntake(store.active().manifest().schema, AUTOMATIC).read(messages(labels))
    with store.labels.writing() as database:
        file_labels(database, read.delivery(0.0).timed_labels, 0.0)
    return read


def pool_labels(store):
    rows = store.labels.query("SELECT key, outlier, event, reading FROM labels ORDER BY sequence")
    return [Label(key, bool(outlier), *rest) for key, outlier, *rest in rows]


def write_lines(path, events):
    path.write_bytes(b"".join(message + b"\n" for message in messages(events)))
    return path


def read_lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def unplaced(scores):
    """Score records without their positions."""
    return [{name: value for name, value in score.items() if name != "position"} for score in scores]


def command(*arguments):
    """Run `stream-icp` and return its exit status."""
    with pytest.raises(SystemExit) as stopped:
        main([str(each) for each in arguments])
    return stopped.value.code
