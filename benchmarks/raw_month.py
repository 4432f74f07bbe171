"""transactions.parquet for the benchmarks of speed and faults: days 0 to 89 to fit on, and 90 to 119 to stream."""

from pathlib import Path

import polars as pl

COLUMNS = {"id": "id", "label": "is_fraud"}
ENTITIES = {"time": "time", "entity": "card", "amount": "amount", "watch": "terminal"}
"""The settings of `fit` for these columns, which are named as in the simulated payments."""
LABEL_DELAY = "7d"

_NAMES = {
    "TRANSACTION_ID": "id",
    "TX_DATETIME": "time",
    "CUSTOMER_ID": "card",
    "TERMINAL_ID": "terminal",
    "TX_AMOUNT": "amount",
    "TX_FRAUD": "is_fraud",
}


def history_and_month(path: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    table = pl.read_parquet(path, columns=list(_NAMES)).rename(_NAMES)
    early = pl.col("time") < pl.col("time").min().dt.truncate("1d") + pl.duration(days=90)
    return table.filter(early), table.filter(~early)


def json_lines(table: pl.DataFrame) -> list[bytes]:
    """Each row as a producer would send it."""
    return table.with_columns(pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%SZ")).write_ndjson().encode().splitlines()
