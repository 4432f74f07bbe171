"""Fit and screen a data set through the commands, with refits off, and count what came of it."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import polars as pl

from benchmarks.raw_month import COLUMNS
from benchmarks.transactions.cases import DAY, Case
from devtools.worker import run_command
from stream_icp import OnlineSelector
from stream_icp.feedback.store import Store

NO_REFITS = {"refit_after": 10**9, "refit_seconds": 1e12, "hold_refits": True}


class Figures(NamedTuple):
    """Sums, so that those of several seeds can be added. A case is false if none of its flags is a fraud."""

    frauds: int
    caught: int
    stolen: float
    recovered: float
    cases: int
    false_cases: int
    forecast: float
    days: float

    @classmethod
    def of(cls, truth: pl.DataFrame, cases: Mapping[Any, Any], forecast: float) -> Self:
        """`cases` names the case of each flagged id."""
        frauds = truth.filter(pl.col("is_fraud") == 1)
        caught = frauds.filter(pl.col("id").is_in(list(cases)))
        opened, true = set(cases.values()), {cases[each] for each in caught["id"]}
        seconds = truth["time"].dt.epoch("s").to_numpy()
        money = float(frauds["amount"].sum()), float(caught["amount"].sum())
        days = float(seconds.max() - seconds.min()) / DAY
        return cls(len(frauds), len(caught), *money, len(opened), len(opened - true), forecast, days)

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        return cls._make(map(sum, zip(*parts, strict=True)))

    @property
    def recall(self) -> float:
        return self.caught / self.frauds

    @property
    def money(self) -> float:
        return self.recovered / self.stolen

    @property
    def false_share(self) -> float:
        return self.false_cases / max(self.cases, 1)


class FittedCase:
    """A data set's files and its store, in a folder."""

    def __init__(self, case: Case, seed: int, folder: Path) -> None:
        self.case, self.store = case, folder / "store"
        self.files = {"input": folder / "events.parquet", "labels": folder / "labels.parquet"}
        self._p_values = pl.Series(dtype=pl.Float64)
        case.history.write_parquet(folder / "history.parquet")
        case.stream.drop("is_fraud", "reported", strict=False).write_parquet(self.files["input"])
        case.labels.write_parquet(self.files["labels"])
        roles: dict[str, Any] = COLUMNS | {"time": "time", "amount": "amount"}
        roles |= {"entity": "card"} if "card" in case.events.columns else {}
        roles |= {"label_time": "reported"} if case.delay_days is None else {"label_delay": f"{case.delay_days}d"}
        watch = [word for name in case.watch for word in ("--watch", name)]
        run_command("fit", folder / "history.parquet", *watch, store=self.store, seed=seed, **roles)

    def run(self, **settings: object) -> Figures:
        with TemporaryDirectory(dir=self.store.parent) as scratch:
            store, output = shutil.copytree(self.store, Path(scratch, "store")), Path(scratch)
            run_command("run", store=store, output=output, **self.files, **NO_REFITS, **settings)
            self._p_values = pl.read_ndjson(output / "scores.jsonl")["p_value"]
            forecast = float(pl.read_ndjson(output / "windows.jsonl")["expected_false_cases"].sum())
            kind = self.case.stream.schema["id"]
            flags = pl.read_ndjson(output / "flags.jsonl", schema={"id": kind, "case": kind})
        return Figures.of(self.case.stream, dict(flags.rows()), forecast)

    def by_the_released_rule(self) -> Figures:
        """The last run's p-values at level 0.1 under `OnlineSelector`, which is that rule, in cases of 24 hours."""
        selector = OnlineSelector(len(Store(self.store).active().calibration()), 0.1)
        flags = self.case.stream.filter(selector.select(self._p_values.to_numpy()))
        opens = (pl.col("time").diff() > pl.duration(days=1)).fill_null(True)
        cases = flags.select("id", case=pl.when(opens).then("id").forward_fill().over("card"))
        return Figures.of(self.case.stream, dict(cases.rows()), float("nan"))
