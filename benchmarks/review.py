"""What a review of 100 calibration rows restores when some of history's frauds were never labelled.

    python -m benchmarks.review DATA_FOLDER [--splits N]

The exit code is 1 if a review restores less than 95% of the recall with all labels, or breaks the level.
"""

import argparse
import contextlib
import io
import math
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from stream_icp.cli.main import app
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table, to_rows

ALPHA, WINDOW, REVIEWED, HISTORY_SHARE, SHUFFLES = 0.1, 1_000, 100, 0.7, 20
UNLABELLED = (0.2, 0.4)


def command(*arguments: object) -> None:
    """Run `stream-icp` in this process, quietly."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        app([str(each) for each in arguments], standalone_mode=False)


def screen(store: Path, stream: Path, seed: int) -> tuple[float, float]:
    """Recall and the false discovery rate, over windows of the shuffled stream."""
    pipeline, random = Store(store).load().pipeline, np.random.default_rng(seed)
    scores = pipeline.score(to_rows(read_table(stream), pipeline.schema))
    fraud, found, false = pl.read_parquet(stream)["Class"].to_numpy() == 1, [], []
    for _ in range(SHUFFLES):
        for window in random.permutation(len(fraud))[: len(fraud) // WINDOW * WINDOW].reshape(-1, WINDOW):
            flagged = fraud[window][pipeline.model.select(scores[window], ALPHA, random_state=seed)]
            found.append((flagged.sum(), fraud[window].sum()))
            false.append(np.count_nonzero(~flagged) / max(len(flagged), 1))
    caught, frauds = np.sum(found, axis=0)
    return caught / frauds, float(np.mean(false))


def run_split(cards: pl.DataFrame, seed: int, folder: Path) -> dict[tuple[float, bool], tuple[float, float]]:
    """The outcome for each unlabelled share, before and after a review that the data's own labels answer."""
    cards = cards.sample(fraction=1, shuffle=True, seed=seed)
    history = cards.head(int(HISTORY_SHARE * len(cards)))
    cards.slice(len(history)).write_parquet(stream := folder / "stream.parquet")
    frauds, outcomes = history.filter(Class=1)["id"], {}
    for share in (0.0, *UNLABELLED):
        hidden = pl.col("id").is_in(frauds.head(round(share * len(frauds))).implode())
        history.with_columns(Class=pl.col("Class") * ~hidden).write_parquet(path := folder / "history.parquet")
        store, queue = folder / f"store-{share}", folder / f"review-{share}.csv"
        command("fit", path, "--label", "Class", "--id", "id", "--seed", seed, "--store", store)
        outcomes[share, False] = screen(store, stream, seed)
        if share:
            command("review", "--store", store, "--top", REVIEWED, "--output", queue)
            answers = pl.col("id").is_in(frauds.implode()).cast(int)
            pl.read_csv(queue, infer_schema_length=None).with_columns(Class=answers).write_csv(queue)
            command("refit", "--store", store, "--labels", queue)
            outcomes[share, True] = screen(store, stream, seed)
    print(f"split {seed}:", np.round(list(outcomes.values()), 3).tolist(), flush=True)
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--splits", type=int, default=10)
    given = parser.parse_args()
    cards = pl.read_csv(given.data / "cards.csv.gz", infer_schema_length=None).drop("Time").with_row_index("id")
    splits = []
    for seed in range(given.splits):
        with TemporaryDirectory() as folder:
            splits.append(run_split(cards, seed, Path(folder)))
    clean, missed = np.mean([split[0.0, False][0] for split in splits]), False
    print("unlabelled  reviewed  recall  of clean  FDR    standard error")
    for share, reviewed in splits[0]:
        recall, false = np.array([split[share, reviewed] for split in splits]).T
        error, restored = false.std(ddof=1) / math.sqrt(len(splits)), recall.mean() / clean
        print(
            f"{share:10.0%}  {reviewed * REVIEWED:8}  {recall.mean():6.3f}  {restored:8.1%}",
            f" {false.mean():.3f}  {error:.3f}",
        )
        missed |= reviewed and (restored < 0.95 or false.mean() > ALPHA + error)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
