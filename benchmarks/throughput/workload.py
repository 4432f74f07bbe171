"""The models and messages that every contender gets, made from the card transactions."""

import json
import shutil
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import polars as pl
import skops.io
from sklearn.ensemble import RandomForestClassifier

from benchmarks.conformal_speed import seconds
from stream_icp.inputs.files.history import read_table
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.rows import Rows
from stream_icp.models.settings import FitSettings
from stream_icp.store.examples import Examples
from stream_icp.store.store import Store
from stream_icp.training.fit import fit_table
from stream_icp.training.updates import recalibrate

LABEL, TIME = "Class", "Time"
HISTORY_SHARE = 0.6


class Workload:
    """Fits stream-icp and the rivals' forest on the first 60% of the rows, unless `folder` has them already."""

    def __init__(self, cards: Path, folder: Path) -> None:
        table = pl.read_csv(cards, infer_schema_length=None).with_row_index("id")
        history = table.head(int(HISTORY_SHARE * len(table)))
        self.folder = folder
        self.store = Store(folder / "store")
        self._bodies = [json.dumps(row).encode()[1:] for row in table.drop("id", LABEL).iter_rows(named=True)]
        self.labels = table.slice(len(history)).filter(pl.col(LABEL) == 1).to_dicts()
        if self.store.numbers():
            return
        features = history.drop("id", TIME, LABEL)
        forest = RandomForestClassifier(100, n_jobs=-1, random_state=0).fit(features.to_numpy(), history[LABEL])
        skops.io.dump(forest.set_params(n_jobs=None), folder / "forest.skops")
        (folder / "inliers.json").write_text(features.filter(history[LABEL] == 0).head(5000).write_json())
        history.write_parquet(folder / "history.parquet")
        self.store.publish(fit_table(read_table(folder / "history.parquet"), LABEL, FitSettings(), "id", [TIME]))

    def messages(self, count: int) -> Iterator[bytes]:
        """The rows over and over, each with a new id."""
        return (b'{"id": %d, %s' % pair for pair in zip(range(count), cycle(self._bodies), strict=False))

    def copy_of_store(self, name: str) -> Store:
        shutil.rmtree(self.folder / name, ignore_errors=True)
        return Store(Path(shutil.copytree(self.store.path, self.folder / name)))

    def with_larger_calibration(self, times: int) -> Store:
        """The same models with simulated calibration inliers: the real ones repeated, with 1% of noise."""
        store = self.copy_of_store("larger")
        version = store.load()
        rows = Rows.concat([version.calibration_rows] * times)
        noise = np.random.default_rng(0).normal(1, 0.01, rows.numbers.shape)
        fresh = Examples.of(Rows(rows.numbers * noise, rows.categories), np.zeros(len(rows), dtype=np.bool_), None)
        recalibrate(store, fresh, version.pipeline.schema)
        return store

    def scoring_seconds(self, batch: int) -> float:
        """The selected models' own CPU time per event, on rows that are already decoded and encoded."""
        pipeline = self.store.load().pipeline
        matrix = pipeline.encoder.transform(
            Decoder(pipeline.schema).decode(list(self.messages(len(self._bodies)))).rows
        )
        batches = [matrix[start : start + batch] for start in range(0, len(matrix), batch)]
        return _cpu_seconds(pipeline.model.member_scores, batches) / len(matrix)

    def parsing_seconds(self) -> float:
        """The CPU time per event of msgspec's typed JSON parser, whose result is thrown away."""
        messages = list(self.messages(len(self._bodies)))
        event = msgspec.defstruct("Event", [(name, float) for name in json.loads(messages[0])], gc=False)
        return _cpu_seconds(msgspec.json.Decoder(event).decode, messages) / len(messages)


def _cpu_seconds(call: Callable[[Any], object], arguments: Sequence[Any]) -> float:
    """Of one call for each argument: the median of five rounds."""
    return seconds(lambda: deque(map(call, arguments), maxlen=0), repeats=5)
