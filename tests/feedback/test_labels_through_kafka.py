"""Labels that carry only an id, against labels that are whole events, with real workers on a real broker."""

import shutil

import numpy as np
import pytest

from benchmarks.faults.group import Group
from devtools.feature_tables import TIME_FIELD, simulate
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, write_history
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import refit

HISTORY, EVENTS, WINDOW, FRAUD_RATE = 3_000, 4_100, 100, 0.05


def refit_through(cluster, store, by_id):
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


@pytest.mark.kafka
@pytest.mark.slow
def test_ids_give_the_refit_of_whole_events_with_two_workers_and_a_kill(broker, tmp_path):
    write_history(tmp_path / "history.csv", simulate(HISTORY))
    settings = FitSettings.model_validate({"toolbox": ["gaussian", "logistic"]})
    fitted = fit_table(read_table(tmp_path / "history.csv"), LABEL_FIELD, settings, ID_FIELD, [TIME_FIELD])
    stores = [Store(tmp_path / name / "store") for name in ("whole", "by-id")]
    for store, by_id in zip(stores, (False, True), strict=True):
        store.publish(fitted)
        refit_through(broker, store, by_id)
    one, other = (store.active().labelled() for store in stores)
    assert len(one) > 300
    assert one.identities() == other.identities() and np.array_equal(one.outlier, other.outlier)
    assert np.array_equal(*(store.load().calibration_p_values for store in stores))
