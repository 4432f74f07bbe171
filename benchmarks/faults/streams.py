"""What a fault run screens: a small model fitted on raw transactions, and the messages that follow its history."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import msgspec
import polars as pl

from benchmarks import raw_month
from devtools.worker import run_command
from stream_icp.demo.payments import simulate_payments
from stream_icp.demo.simulation import write_history

_HISTORY_DAYS = 40
_UNUSABLE = (None, b'{"id": "cut short', b"\xff\xfe\x00", b"[1, 2]")
_UNUSABLE_SHARE = 0.005


class Message(NamedTuple):
    """The key is the card. An unusable message has no id."""

    id: Any
    key: bytes
    value: bytes | None


class Stream(NamedTuple):
    store: Path
    messages: list[Message]
    labels: list[bytes]
    """Of the frauds. They are stored before the first event, and each acts as a report once its delay is over."""


def simulated(folder: Path, events: int, seed: int) -> Stream:
    """Simulated payments, with labels a day late."""
    cards, history = min(2000, max(300, events // 1000)), folder / "history.csv"
    write_history(history, simulate_payments(_HISTORY_DAYS, seed, cards=cards))
    payments = list(islice(simulate_payments(None, seed, first_day=_HISTORY_DAYS, cards=cards), events))
    labels = [msgspec.json.encode(each.labelled()) for each in payments if each.fraud]
    return Stream(_fit(history, "1d"), list(_messages((each.event for each in payments), seed)), labels)


def month(folder: Path, transactions: Path, seed: int) -> Stream:
    """Days 90 to 119 of transactions.parquet, with labels seven days late."""
    history, rest = raw_month.history_and_month(transactions)
    history.write_parquet(folder / "history.parquet")
    labels = raw_month.json_lines(rest.filter(pl.col("is_fraud") == 1))
    events = map(msgspec.json.decode, raw_month.json_lines(rest.drop("is_fraud")))
    return Stream(_fit(folder / "history.parquet", raw_month.LABEL_DELAY), list(_messages(events, seed)), labels)


def _fit(history: Path, label_delay: str) -> Path:
    store, columns = history.with_name("store"), raw_month.COLUMNS | raw_month.ENTITIES
    run_command("fit", history, store=store, label_delay=label_delay, toolbox='["gaussian", "logistic"]', **columns)
    return store


def _messages(events: Iterable[dict[str, Any]], seed: int) -> Iterator[Message]:
    """The events, with an unusable message here and there."""
    random = Random(seed)
    for event in events:
        key = str(event["card"]).encode()
        if random.random() < _UNUSABLE_SHARE:
            yield Message(None, key, random.choice(_UNUSABLE))
        yield Message(event["id"], key, msgspec.json.encode(event))
