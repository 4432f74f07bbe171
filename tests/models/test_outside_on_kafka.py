"""`fit --model` and `run`, on a real broker."""

import json

import pytest

from devtools.worker import Worker, run_command
from tests.models.outside import FORMATS, assert_ranked_alike, payments, trained, write_history

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.mark.parametrize("kind", FORMATS)
def test_events_are_ranked_as_the_model_ranks_them_in_its_library(kind, broker, tmp_path):
    path, score = trained(kind, tmp_path)
    store, new, topic = tmp_path / "store", payments(300, 2)[0], broker.create_topic()
    history = write_history(tmp_path / "history.csv")
    run_command("fit", history, "--model", path, store=store, label="fraud", id="id", unknown_share=0)
    broker.produce(topic, json.loads(new.assign(id=new.index).to_json(orient="records")))
    settings = {
        "store": store,
        "bootstrap": broker.bootstrap,
        "topic": topic,
        "window": 300,
        "reasons": 2,
        "alpha": 0.5,
    }
    with Worker(tmp_path / "worker.log", settings) as worker:
        scores, (flag, *_) = broker.read_json(f"{topic}.scores", 300), broker.read_json(f"{topic}.flags", 1)
        worker.terminate()
    assert [each["id"] for each in scores] == list(new.index)
    assert_ranked_alike([each["p_value"] for each in scores], score(new))
    assert flag["reasons"][0]["field"] in new.columns
