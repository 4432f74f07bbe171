"""The stores, models and messages that the contenders get. What `folder` already holds is not fitted again."""

import json
from collections.abc import Iterator
from functools import cached_property
from itertools import count, cycle, islice
from pathlib import Path

import lightgbm
import polars as pl

from benchmarks import raw_month
from benchmarks.throughput import stateful
from benchmarks.throughput.forms import writer
from devtools.worker import run_command
from stream_icp.durations import seconds
from stream_icp.feedback.store import Store

Keyed = tuple[bytes | None, bytes]
"""A message's key and value."""

LABEL, TIME = "Class", "Time"
_CARD_COLUMNS = {"label": LABEL, "id": "id", "ignore": TIME}
HISTORY_SHARE = 0.6
FIRST_ID = 10_000_000
"""Above every id of history, and long enough that all ids have the same length."""


def _fitted(store: Path, history: pl.DataFrame, **settings: object) -> Path:
    if not Store(store).numbers():
        history.write_parquet(store.with_suffix(".parquet"))
        run_command("fit", store.with_suffix(".parquet"), store=store, **settings)
    return store


class Cards:
    """Models are fitted on the first 60% of the rows, and all rows are sent over and over, each time with a new id."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._table = pl.read_csv(path, infer_schema_length=None).with_row_index("id")
        self._history = self._table.head(int(HISTORY_SHARE * len(self._table)))
        self._folder = folder
        self.numbers = self._table.drop("id", LABEL).columns
        self.labels = self._table.slice(len(self._history)).filter(pl.col(LABEL) == 1).to_dicts()

    @cached_property
    def store(self) -> Path:
        return _fitted(self._folder / "cards", self._history, **_CARD_COLUMNS)

    @cached_property
    def trees(self) -> Path:
        """100 trees at LightGBM's defaults, with the regularisation that rare fraud needs to train stably."""
        features = self._history.drop("id", TIME, LABEL)
        rows = lightgbm.Dataset(features.to_numpy(), self._history[LABEL].to_numpy(), feature_name=features.columns)
        parameters = {"objective": "binary", "lambda_l2": 1, "seed": 0, "verbosity": -1, "num_threads": 1}
        lightgbm.train(parameters, rows, 100).save_model(self._folder / "trees.txt")
        return self._folder / "trees.txt"

    def messages(self, fraud_every: int = 0) -> Iterator[Keyed]:
        """Without end. With `fraud_every`, one message in that many is a fraud, to give a slow stream flags."""
        bodies = [json.dumps(row).encode()[1:] for row in self._table.drop("id", LABEL).iter_rows(named=True)]
        frauds = cycle([body for body, label in zip(bodies, self._table[LABEL], strict=True) if label])
        return (
            (None, b'{"id": %d, %s' % (number, next(frauds) if fraud_every and number % fraud_every == 0 else body))
            for number, body in enumerate(cycle(bodies), FIRST_ID)
        )

    def in_form(self, form: str, count: int) -> list[Keyed]:
        """So many messages, as a producer of that form writes them."""
        write = writer(form, self.numbers)
        rows = cycle(self._table.select(pl.col(self.numbers).cast(pl.Float64)).head(count).to_dicts())
        return [(None, write({"id": FIRST_ID + at} | row)) for at, row in enumerate(islice(rows, count))]


class RawTransactions:
    """Models are fitted on days 0 to 89. The month after is sent over and over, each time 30 days later."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._history, self._month = raw_month.history_and_month(path)
        self._folder = folder

    @cached_property
    def entity_store(self) -> Path:
        columns = raw_month.COLUMNS | raw_month.ENTITIES
        return _fitted(self._folder / "raw-entities", self._history, label_delay=raw_month.LABEL_DELAY, **columns)

    @cached_property
    def trees(self) -> Path:
        """The stateful loop's model."""
        if not (path := self._folder / "raw-trees.txt").exists():
            lines, fraud = raw_month.json_lines(self._history), self._history["is_fraud"].to_numpy() == 1
            stateful.train(lines, fraud, seconds(raw_month.LABEL_DELAY), path)
        return path

    def messages(self) -> Iterator[Keyed]:
        """Without end, keyed by card."""
        for turn in count():
            month = self._month.drop("is_fraud").with_columns(
                id=pl.int_range(pl.len()) + FIRST_ID + turn * pl.len(),
                time=pl.col("time") + pl.duration(days=30 * turn),
            )
            yield from zip((b"%d" % card for card in month["card"]), raw_month.json_lines(month), strict=True)


def write_events(path: Path, messages: Iterator[Keyed], events: int) -> Path:
    with path.open("wb") as file:
        file.writelines(value + b"\n" for _, value in islice(messages, events))
    return path
