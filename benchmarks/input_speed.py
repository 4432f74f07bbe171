"""The cost of decoding and encoding events, and of reading a million rows of history.

    python -m benchmarks.input_speed cards.csv.gz Class Time

The arguments are a CSV file, its label and the columns to ignore. Times are CPU times.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.conformal_speed import peak_megabytes, seconds
from stream_icp.features.encoder import Encoder
from stream_icp.inputs.files.events import read_blocks, read_events
from stream_icp.inputs.files.history import learn_schema, read_labels, read_table, to_rows
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import AUTOMATIC

BATCH = 5_000
ROWS = 1_000_000


def event_costs(path: Path, label: str, ignore: list[str]) -> None:
    table = read_table(path)
    schema = learn_schema(table, None, label, ignore=ignore)
    encoder, decoder = Encoder.fit(schema, to_rows(table, schema)), Decoder(schema)
    batch = [value for value, _ in read_events(path, schema) if value][:BATCH]
    with tempfile.NamedTemporaryFile() as lines:
        Path(lines.name).write_bytes(b"\n".join(batch))
        works: dict[str, Callable[[], object]] = {
            "`json.loads` alone, for scale": lambda: [json.loads(value) for value in batch],
            "decode and encode, in a batch": lambda: encoder.transform(decoder.decode(batch).rows),
            "the same, one at a time": lambda: [encoder.transform(decoder.decode([value]).rows) for value in batch],
            "read a JSON line": lambda: list(read_blocks(lines.name, schema, AUTOMATIC)),
        }
        costs = {name: seconds(work, 5) / len(batch) for name, work in works.items()}
    costs["read a CSV row"] = seconds(lambda: list(read_blocks(path, schema, AUTOMATIC)), 3) / len(table)
    print("| work | µs an event | ratio |\n|---|---|---|")
    for work, cost in costs.items():
        print(f"| {work} | {cost * 1e6:.1f} | {cost / next(iter(costs.values())):.2f} |")


def history_cost(path: Path, label: str, ignore: list[str]) -> tuple[float, float]:
    """CPU seconds and peak memory for all that `fit` does before it trains."""
    start = time.process_time()
    table = read_table(path)
    read_labels(table, label)
    to_rows(table, learn_schema(table, np.arange(0, len(table), 2), label, ignore=ignore))
    return time.process_time() - start, peak_megabytes()


def history_costs(path: Path, label: str, ignore: list[str]) -> None:
    frame = pl.read_csv(path, infer_schema_length=None).sample(ROWS, with_replacement=True, seed=0)
    writers: dict[str, Callable[[Path], object]] = {
        "CSV": frame.write_csv,
        "JSON Lines": frame.write_ndjson,
        "Parquet": frame.write_parquet,
    }
    print("\n| format | file, MB | CPU seconds | peak memory, MB |\n|---|---|---|---|")
    for name, write in writers.items():
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            write(large := Path(folder) / "history")
            cost, peak = fresh.submit(history_cost, large, label, ignore).result()
            print(f"| {name} | {large.stat().st_size / 1e6:,.0f} | {cost:.1f} | {peak:,.0f} |")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for measure in event_costs, history_costs:
        measure(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
