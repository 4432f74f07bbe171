"""Create a topic, send it a file of JSON lines, or print its first records. The tutorial uses it."""

import json
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.structs import TopicPartition

LOCAL = "127.0.0.1:9092"
Bootstrap = Annotated[str, typer.Option(envvar="STREAM_ICP_BOOTSTRAP")]
app = typer.Typer(add_completion=False, help=__doc__)


@app.command()
def create(topic: str, partitions: int = 1, bootstrap: Bootstrap = LOCAL) -> None:
    """Create a topic with one replica."""
    admin = KafkaAdminClient(bootstrap_servers=bootstrap)
    admin.create_topics({topic: {"num_partitions": partitions, "replication_factor": 1}})
    admin.close()
    print(f"Created {topic}.")


@app.command()
def send(topic: str, file: Path, key: str | None = None, bootstrap: Bootstrap = LOCAL) -> None:
    """Send each line as a message, with the field that --key names as its key."""
    producer = KafkaProducer(bootstrap_servers=bootstrap, linger_ms=20)
    lines = file.read_bytes().splitlines()
    sent = [producer.send(topic, line, key=str(json.loads(line)[key]).encode() if key else None) for line in lines]
    for message in sent:
        message.get(timeout=60)
    producer.close()
    print(f"Sent {len(sent):,} messages to {topic}.")


@app.command()
def read(topic: str, count: int = 1, bootstrap: Bootstrap = LOCAL) -> None:
    """Print the first records, waiting up to a minute for each."""
    # Outputs are written in transactions: without read_committed, a reader would also see aborted ones.
    consumer = KafkaConsumer(
        bootstrap_servers=bootstrap,
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        allow_auto_create_topics=False,
        consumer_timeout_ms=60_000,
    )
    consumer.assign([TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)])
    for message in islice(consumer, count):
        print(json.dumps(json.loads(message.value), indent=2))
    consumer.close()


if __name__ == "__main__":
    app()
