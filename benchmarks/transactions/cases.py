"""The data sets, each with its columns named alike and cut by time into a history and a stream."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.raw_month import history_and_month
from benchmarks.transactions.scam import transfers
from stream_icp.demo.issuer import simulate_issuer

DAY = 86_400
NAMES = ("handbook", "sparkov", "cloudwalk", "scam", "median-7d", "median-20d")
_HISTORY_SHARE = 0.65


@dataclass(frozen=True)
class Case:
    """Events in time order with an `id`, `time`, `card`, `amount` and `is_fraud`, and how late their labels come."""

    events: pl.DataFrame
    history_size: int
    watch: tuple[str, ...]
    delay_days: int | None
    """None if each fraud has its own label time, in `reported`."""

    @property
    def history(self) -> pl.DataFrame:
        """As it would be exported when it ends. With label times, a fraud that is reported later looks legitimate."""
        history = self.events.head(self.history_size)
        if self.delay_days is not None:
            return history
        known = (pl.col("reported") <= pl.col("time").max()).fill_null(False)
        return history.with_columns(is_fraud=known.cast(pl.Int8), reported=pl.when(known).then("reported"))

    @property
    def stream(self) -> pl.DataFrame:
        return self.events.slice(self.history_size)

    @property
    def labels(self) -> pl.DataFrame:
        """The frauds that history does not know of."""
        known = self.history.filter(pl.col("is_fraud") == 1)
        return self.events.filter(pl.col("is_fraud") == 1).join(known, "id", "anti", maintain_order="left")


def define(name: str, data: Path, seed: int = 0) -> Case:
    """The `seed` draws what is simulated here: the issuer's payments, and the delays of the handbook's labels."""
    match name:
        case "issuer":
            rows = [
                each.event | {"is_fraud": int(each.fraud), "reported": each.reported_at}
                for each in simulate_issuer(365, seed)
            ]
            table = pl.DataFrame(rows, infer_schema_length=None)
            return _cut(table.with_columns(pl.col("time", "reported").str.to_datetime(time_zone="UTC")), (), None)
        case "adyen":
            names = {"txid": "id", "creationdate": "time", "reported_at": "reported"}
            return _cut(pl.read_parquet(data / "adyen.parquet").rename(names), (), None)
        case "sparkov":
            names = {"trans_num": "id", "trans_date_trans_time": "time", "cc_num": "card", "amt": "amount"}
            return _cut(pl.read_parquet(data / "sparkov.parquet").rename(names), ("merchant",), 7)
        case "cloudwalk":
            names = {"transaction_id": "id", "transaction_date": "time", "user_id": "card", "has_cbk": "is_fraud"}
            table = pl.read_csv(data / "cloudwalk.csv.gz", try_parse_dates=True)
            table = table.rename(names | {"transaction_amount": "amount"})
            return _cut(table, ("merchant_id", "card_number", "device_id"), 1)
        case "scam":
            return _cut(transfers(), ("payee",), 3)
    history, month = history_and_month(data / "transactions.parquet")
    case = Case(pl.concat([history, month]), len(history), ("terminal",), 7)
    if name == "handbook":
        return case
    median = int(name.removeprefix("median-").removesuffix("d")) * DAY
    delays = np.random.default_rng(seed).lognormal(np.log(median), 0.8, len(case.events)).round().astype(np.int64)
    reported = pl.when(pl.col("is_fraud") == 1).then(pl.col("time") + pl.duration(seconds=pl.lit(pl.Series(delays))))
    return replace(case, events=case.events.with_columns(reported=reported), delay_days=None)


def _cut(table: pl.DataFrame, watch: tuple[str, ...], delay_days: int | None) -> Case:
    return Case(table.sort("time", maintain_order=True), int(_HISTORY_SHARE * len(table)), watch, delay_days)
