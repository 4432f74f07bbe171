"""The peer: a consumer written by hand and tuned, with typed msgspec, 100 LightGBM trees and a fixed threshold.

It takes the same flags for its input and output as `stream-icp run`, and writes one record for each event.
"""

import argparse
import gc
from collections.abc import Callable, Sequence
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import lightgbm
import msgspec
import numpy as np

from benchmarks.throughput.forms import reader
from benchmarks.throughput.stateful import Judged, StatefulScorer

BATCH = 5000
"""As stream-icp's default `batch_size`."""


_ENCODER = msgspec.json.Encoder()
Judge = Callable[[Sequence[Any]], list[Judged]]


class TreeScorer:
    def __init__(self, model: Path, form: str, sent: Sequence[str]) -> None:
        self._trees = lightgbm.Booster(model_file=model)
        self._read = reader(form, sent, self._trees.feature_name())

    def judge(self, values: Sequence[Any]) -> list[Judged]:
        events = self._read(values)
        matrix = np.fromiter(chain.from_iterable(events), np.float64).reshape(len(events), -1)[:, 1:]
        scores = np.asarray(self._trees.predict(matrix, num_threads=1))
        return list(map(Judged, map(itemgetter(0), events), scores.tolist(), (scores > 0.5).tolist()))


def on_files(judge: Judge, events: Path, output: Path) -> None:
    with events.open("rb", buffering=1 << 20) as lines, (output / "scores.jsonl").open("wb") as scores:
        while batch := list(islice(lines, BATCH)):
            scores.write(_ENCODER.encode_lines(judge(batch)))


def with_confluent(judge: Judge, bootstrap: str, topic: str, transactions: bool) -> None:
    from confluent_kafka import Consumer, Producer

    common: dict[str, Any] = {"bootstrap.servers": bootstrap, "socket.nagle.disable": True}
    reading = {"group.id": topic, "auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 10}
    writing = {"linger.ms": 50, "queue.buffering.max.messages": 0, "delivery.report.only.error": True}
    consumer = Consumer(common | reading | {"enable.auto.commit": not transactions})
    producer = Producer(common | writing | ({"transactional.id": topic} if transactions else {}))
    if transactions:
        producer.init_transactions()
    consumer.subscribe([topic])
    output, produce = f"{topic}.scores", producer.produce
    while True:
        producer.poll(0)
        if not (values := [message.value() for message in consumer.consume(BATCH, 0.1) if not message.error()]):
            continue
        if transactions:
            producer.begin_transaction()
        for record in map(_ENCODER.encode, judge(values)):
            produce(output, record)
        if transactions:
            offsets = consumer.position(consumer.assignment())
            producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
            producer.commit_transaction()


def with_kafka_python(judge: Judge, bootstrap: str, topic: str, transactions: bool) -> None:
    from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata

    consumer = KafkaConsumer(
        topic,
        bootstrap_servers=bootstrap,
        group_id=topic,
        auto_offset_reset="earliest",
        enable_auto_commit=not transactions,
        max_partition_fetch_bytes=8 << 20,  # or a poll returns less than a batch
    )
    producer = KafkaProducer(
        bootstrap_servers=bootstrap,
        linger_ms=1000,
        batch_size=512 << 10,
        transactional_id=topic if transactions else None,
    )
    if transactions:
        producer.init_transactions()
    output = f"{topic}.scores"
    while True:
        if not (polled := consumer.poll(100, BATCH)):
            continue
        if transactions:
            producer.begin_transaction()
        values = [message.value for messages in polled.values() for message in messages]
        for record in map(_ENCODER.encode, judge(values)):
            producer.send(output, record)
        if transactions:
            offsets = {where: OffsetAndMetadata(each[-1].offset + 1, "", -1) for where, each in polled.items()}
            producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
            producer.commit_transaction()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "--input", "--output"):
        parser.add_argument(name, type=Path)
    for name in ("--bootstrap", "--topic", "--client"):
        parser.add_argument(name)
    parser.add_argument("--transactions", action="store_true")
    parser.add_argument("--stateful", action="store_true")
    parser.add_argument("--form", default="bare")
    parser.add_argument("--sent", nargs="*", default=(), help="the numbers of the Avro or Protobuf schema")
    arguments = parser.parse_args()
    model = arguments.model
    judge = (StatefulScorer(model) if arguments.stateful else TreeScorer(model, arguments.form, arguments.sent)).judge
    gc.freeze()
    gc.set_threshold(4 * BATCH)
    if arguments.input:
        on_files(judge, arguments.input, arguments.output)
    else:
        loop = with_confluent if arguments.client == "confluent" else with_kafka_python
        loop(judge, arguments.bootstrap, arguments.topic, arguments.transactions)


if __name__ == "__main__":
    main()
