"""Labels that carry only an id, through Kafka with two workers and a kill, against labels that are whole events.

    python -m benchmarks.labels_by_id BOOTSTRAP

The exit code is 1 unless both refits train on the same rows and give the same p-values.
"""

import argparse
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.faults.group import Group
from devtools.cluster import Cluster
from devtools.feature_tables import TIME_FIELD, simulate
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, write_history
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import refit

HISTORY, EVENTS, WINDOW, FRAUD_RATE = 3_000, 4_100, 100, 0.05


class Comparison(NamedTuple):
    labels: int
    same_rows: bool
    largest_difference: float
    """Between the two refits' p-values of the calibration inliers."""


def refit_through(cluster: Cluster, store: Store, by_id: bool) -> None:
    """Both workers hold an open window when one is killed, and the labels come before it is replaced."""
    stream = list(simulate(EVENTS + WINDOW, first=HISTORY, fraud_rate=FRAUD_RATE))
    reviewed = [each.labelled() for at, each in enumerate(stream[:EVENTS]) if each.fraud or at % 20 == 0]
    labels = [{name: each[name] for name in (ID_FIELD, LABEL_FIELD)} for each in reviewed] if by_id else reviewed
    topic = cluster.create_topic(2)
    cluster.create_topic(2, f"{topic}.labels")
    settings = {"store": store.path, "window": WINDOW, "window_seconds": 3600, "keep_events": "1d"}
    settings |= {"refit_after": 10**6, "refit_seconds": 10**6}
    with Group(cluster, topic, store.path.parent, settings) as group:
        first, _ = group.add(), group.add()
        group.settle()
        cluster.produce(topic, [each.event for each in stream[:EVENTS]])
        cluster.read(f"{topic}.scores", EVENTS)
        group.remove(first).kill()
        cluster.produce(f"{topic}.labels", labels)
        group.add()
        group.settle()
        cluster.produce(topic, [each.event for each in stream[EVENTS:]])
        ready = "SELECT key FROM labels WHERE state = 0"
        group.until(lambda: len(store.labels.query(ready)) == len(labels), "every label had its event")
    shutil.rmtree(store.kept.folder)  # which traffic trains depends on when it came, and that differs between runs
    refit(store)


def compare(cluster: Cluster, folder: Path) -> Comparison:
    write_history(folder / "history.csv", simulate(HISTORY))
    settings = FitSettings.model_validate({"toolbox": ["gaussian", "logistic"]})
    fitted = fit_table(read_table(folder / "history.csv"), LABEL_FIELD, settings, ID_FIELD, [TIME_FIELD])
    stores = [Store(folder / name / "store") for name in ("whole", "by-id")]
    for store, by_id in zip(stores, (False, True), strict=True):
        store.publish(fitted)
        refit_through(cluster, store, by_id)
    one, other = (store.active().labelled() for store in stores)
    same = one.identities() == other.identities() and np.array_equal(one.outlier, other.outlier)
    difference = np.subtract(*(store.load().calibration_p_values for store in stores))
    return Comparison(len(one), same, float(np.abs(difference).max()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("bootstrap", metavar="BOOTSTRAP", help="HOST:PORT of a broker on which topics may be made")
    with TemporaryDirectory() as folder:
        labels, same_rows, difference = compare(Cluster(parser.parse_args().bootstrap), Path(folder))
    print(f"{labels} labels; the same training rows: {same_rows}; largest difference in a p-value: {difference:g}")
    return int(not same_rows or difference > 0)


if __name__ == "__main__":
    sys.exit(main())
