"""Simulated card transactions for the compose file: a labelled history to fit on, and a stream to screen."""

import argparse
import json
import secrets
import signal
import sys
import time
from collections import deque
from datetime import UTC, datetime
from pathlib import Path

from confluent_kafka import KafkaError, Producer

from stream_icp.demo.simulation import ID_FIELD, TIME_FIELD, simulate, write_history

LABEL_DELAY_SECONDS = 30.0


def stream(bootstrap: str, topic: str, rate: float, count: int | None, fraud_rate: float, labels: bool) -> int:
    """Send events until `count` or an interrupt, and return the exit code."""
    failures: deque[KafkaError] = deque(maxlen=1)
    producer = Producer(
        {
            "bootstrap.servers": bootstrap,
            "enable.idempotence": True,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failures.append(error),
        }
    )
    # Each run draws afresh, so a restart or a second generator repeats no event and no id.
    run = secrets.randbits(32)
    late: deque[tuple[float, str]] = deque()
    started = time.monotonic()
    try:
        for number, transaction in enumerate(simulate(count, run, fraud_rate=fraud_rate)):
            time.sleep(max(0.0, started + number / rate - time.monotonic()))
            key = f"{run:08x}-{number}"
            transaction.event.update({ID_FIELD: key, TIME_FIELD: f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"})
            producer.produce(topic, json.dumps(transaction.event), key)
            if labels and transaction.fraud:
                late.append((time.monotonic() + LABEL_DELAY_SECONDS, json.dumps(transaction.labelled())))
            while late and late[0][0] <= time.monotonic():
                producer.produce(f"{topic}.labels", late.popleft()[1])
            producer.poll(0)
            if failures:
                break
        for _, label in late:
            producer.produce(f"{topic}.labels", label)
    except KeyboardInterrupt:
        pass
    except BufferError:
        print(f"The broker at {bootstrap} is down, or does not keep up with --rate.", file=sys.stderr)
        return 1
    if producer.flush(30) or failures:
        reason = failures[0].str() if failures else "no answer from the broker"
        print(f"Not every message reached {topic} at {bootstrap}: {reason}.", file=sys.stderr)
        return 1
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    history = commands.add_parser("history", help="write labelled transactions as CSV")
    history.add_argument("path", type=Path)
    history.add_argument("--count", type=int, default=30_000)
    live = commands.add_parser("stream", help="send transactions to Kafka")
    live.add_argument("--bootstrap", required=True)
    live.add_argument("--topic", required=True)
    live.add_argument("--rate", type=float, default=200, help="events a second")
    live.add_argument("--count", type=int, help="stop after this many (default: never)")
    live.add_argument("--fraud-rate", type=float, default=0.02, help="the share of fraud")
    live.add_argument("--labels", action="store_true", help="send each fraud to TOPIC.labels half a minute later")
    given = parser.parse_args()

    if given.command == "history":
        write_history(given.path, simulate(given.count))
        return 0
    if not (given.rate > 0 and 0 <= given.fraud_rate <= 1):
        parser.error("--rate must be above 0, and --fraud-rate between 0 and 1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    return stream(given.bootstrap, given.topic, given.rate, given.count, given.fraud_rate, given.labels)


if __name__ == "__main__":
    sys.exit(main())
