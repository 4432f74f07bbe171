"""Keys, trace headers, output prefixes and batches that are handed back."""

import time

import pytest

from stream_icp.streaming.connector import Checkpoint, Commit, KeyedRecords, Output

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

TRACE = [("traceparent", b"00-ab-cd-01"), ("X-B3-TraceId", b"ab")]


def test_keys_and_trace_headers_pass_to_the_outputs_as_far_as_they_fit(broker, join, caplog):
    topic = broker.create_topic()
    broker.create_topic(1, f"{topic}.flags", {"max.message.bytes": "20000"})
    keys = [b"card", None, b"", b"k" * 5000]
    headers = [[*TRACE, ("authorization", b"x"), ("tracestate", None)], None, [("baggage", b"b" * 5000)], TRACE]
    broker.produce(topic, range(4), keys=keys, headers=headers)
    worker = join(broker, topic).reading(4)
    [batch] = worker.batches
    largest = b"x" * worker.connector.record_limit(Output.FLAGS)

    outputs = {Output.SCORES: [b"1"] * 4, Output.FLAGS: [largest] * 4}
    records = [(output, 0, KeyedRecords(values, batch.keys, batch.headers)) for output, values in outputs.items()]
    worker.connector.commit(Commit(records, {0: Checkpoint(4)}))

    scores, flags = ([(m.key(), m.headers()) for m in broker.read(f"{topic}.{output}", 4)] for output in outputs)
    assert scores == [(b"card", TRACE), (None, None), (b"", headers[2]), (keys[3], TRACE)]
    assert flags == [(b"card", TRACE), (None, None), (b"", None), (None, None)]
    assert f"too large for {topic}.flags" in caplog.text


def test_a_frozen_shadow_worker_leaves_production_alone(broker, join):
    topic = broker.create_topic()
    broker.produce(topic, range(2))
    shadow = join(broker, topic, output_prefix=f"{topic}-shadow", labels=False).reading(2)

    shadow.commit([b"1"], {0: Checkpoint(2)})

    assert broker.read_json(f"{topic}-shadow.scores", 1) == [1]
    assert broker.partitions(f"{topic}.scores") == broker.partitions(f"{topic}.labels") == 0
    assert not shadow.status().leads
    assert join(broker, topic).reading(2).checkpoints == {0: None}


def test_a_deferred_batch_comes_again_while_the_others_flow(broker, join):
    topic = broker.create_topic()
    worker = join(broker, topic).holding(1)
    broker.produce(f"{topic}.labels", [b"a", b"b"])
    while not (polled := worker.poll()).labels:
        pass
    worker.labels.clear()

    worker.connector.defer(polled.labels[0], 3600)
    broker.produce(f"{topic}.labels", [b"c"])
    broker.produce(topic, range(2))
    assert worker.reading(2).labels == []
    deferred_at = time.monotonic()
    worker.connector.defer(polled.labels[0], 0.3)

    assert worker.until(lambda: len(worker.labels) >= 3).labels == [b"a", b"b", b"c"]
    assert time.monotonic() - deferred_at >= 0.3
    assert worker.assignments == [0]
