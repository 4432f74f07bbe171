"""Simulated raw card payments for the compose file: a labelled history to fit on, a stream to screen, and an attack."""

import argparse
import itertools
import json
import random
import secrets
import signal
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path

from confluent_kafka import KafkaError, Producer

from stream_icp.demo.payments import AMOUNT, CARD, START, TERMINAL, TIME, Fraud, simulate_payments
from stream_icp.demo.simulation import ID_FIELD, Transaction, write_history

HISTORY_DAYS = 40
LABEL_DELAY_EVENTS = 1000
"""About half a simulated day."""
REVIEWED_SHARE = 0.05
"""Legitimate payments that get a label too, so that some flags turn out false."""


def next_day(state: Path) -> int:
    """The first simulated day that has not been sent."""
    return int(state.read_text()) if state.exists() else HISTORY_DAYS


def payments(state: Path) -> Iterator[Transaction]:
    """The days that follow history. Each is noted before it is sent, so a restart repeats no id."""
    for day in itertools.count(next_day(state)):
        (draft := state.with_suffix(".new")).write_text(str(day + 1))
        draft.replace(state)
        yield from simulate_payments(1, first_day=day)


def card_testing(state: Path) -> Iterator[Transaction]:
    """One stolen card after another, each tried with twenty small payments, on the next simulated day."""
    run, noon = secrets.token_hex(4), START + timedelta(days=next_day(state) + 0.5)
    for number in itertools.count():
        event = {
            ID_FIELD: f"attack-{run}-{number}",
            TIME: f"{noon + timedelta(seconds=20 * (number % 20)):%Y-%m-%dT%H:%M:%SZ}",
            CARD: f"card-{run}-{number // 20}",
            TERMINAL: f"terminal-{random.randrange(1000):04d}",
            AMOUNT: round(random.uniform(0.5, 3), 2),
        }
        yield Transaction(event, Fraud.CARD_TESTING)


def send(transactions: Iterable[Transaction], bootstrap: str, topic: str, rate: float, labels: bool) -> int:
    """Send each keyed by its card, until they end or an interrupt comes, and return the exit code."""
    failures: deque[KafkaError] = deque(maxlen=1)
    producer = Producer(
        {
            "bootstrap.servers": bootstrap,
            "enable.idempotence": True,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failures.append(error),
        }
    )
    late: deque[tuple[int, str]] = deque()
    started = time.monotonic()
    try:
        for number, transaction in enumerate(transactions):
            time.sleep(max(0.0, started + number / rate - time.monotonic()))
            producer.produce(topic, json.dumps(transaction.event), transaction.event[CARD])
            if labels and (transaction.fraud or random.random() < REVIEWED_SHARE):
                late.append((number + LABEL_DELAY_EVENTS, json.dumps(transaction.chargeback())))
            while late and late[0][0] <= number:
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
    commands.add_parser("history", help="write labelled payments as CSV").add_argument("path", type=Path)
    live = commands.add_parser("stream", help="send payments to Kafka")
    live.add_argument("--bootstrap", required=True)
    live.add_argument("--topic", required=True)
    live.add_argument("--state", type=Path, required=True, help="a file in which to note the next simulated day")
    live.add_argument("--rate", type=float, default=100, help="events a second; a simulated day has about 2,000")
    live.add_argument("--count", type=int, help="stop after this many (default: never)")
    live.add_argument("--attack", action="store_true", help="send nothing but card testing")
    live.add_argument("--labels", action="store_true", help="send labels by id to TOPIC.labels, half a day late")
    given = parser.parse_args()

    if given.command == "history":
        write_history(given.path, simulate_payments(HISTORY_DAYS))
        return 0
    if not given.rate > 0 or (given.count or 0) < 0:
        parser.error("--rate must be above 0, and --count must not be negative")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    transactions = itertools.islice((card_testing if given.attack else payments)(given.state), given.count)
    return send(transactions, given.bootstrap, given.topic, given.rate, given.labels)


if __name__ == "__main__":
    sys.exit(main())
