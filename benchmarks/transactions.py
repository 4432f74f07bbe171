"""Raw transactions through `fit` and `run`, beside hand-built LightGBM pipelines on the same features.

    python -m benchmarks.transactions DATA_FOLDER [--delays 7d 1d] [--seed 0]

The exit code is 1 if, with labels seven days late, recall is under 0.60 or the false share over 0.11.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import lightgbm
import numpy as np
import polars as pl
from sklearn.metrics import average_precision_score

from benchmarks.raw_month import COLUMNS, ENTITIES, history_and_month, json_lines
from devtools.worker import run_command
from stream_icp import OnlineSelector
from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import table_from_frame
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.training.fit import table_examples
from stream_icp.training.history.transactions import replay_later

ALPHA = 0.1


def through_the_commands(folder: Path, store: Path, delay: str, seed: int) -> tuple[Floats, Mask]:
    """How suspicious each event of the month is, and whether it is flagged. The labels are its frauds."""
    columns = [word for flag, name in (COLUMNS | ENTITIES).items() for word in (f"--{flag}", name)]
    run_command("fit", folder / "history.parquet", *columns, store=store, label_delay=delay, seed=seed)
    files = {"input": folder / "events.jsonl", "labels": folder / "labels.jsonl", "output": folder / delay}
    run_command("run", store=store, procedure="online", alpha=ALPHA, hold_refits=True, **files)
    scores = pl.read_ndjson(folder / delay / "scores.jsonl")
    return -scores["p_value"].to_numpy(), scores["flagged"].to_numpy()


def by_hand(store: Store, month: pl.DataFrame, seed: int) -> Iterator[tuple[str, Floats, Mask]]:
    """LightGBM trained on the rows that stream-icp trained on, with a threshold from those that calibrated."""
    folder, pipeline = store.folder(1), store.load(1).pipeline
    training, inliers, unused = folder.history(), folder.calibration(), folder.unused()
    assert unused is not None and unused.times is not None and inliers.times is not None
    frauds = unused.take(unused.outlier & (unused.times >= inliers.times.min()) & (unused.times <= inliers.times.max()))
    fitted = Fitted(pipeline, training, folder.labelled(), inliers, folder.profiles(), unused)
    stream = replay_later(
        fitted, table_examples(table_from_frame(month), pipeline.schema, month["is_fraud"].to_numpy() == 1)
    )

    parameters = {"objective": "binary", "learning_rate": 0.05, "lambda_l2": 1, "verbosity": -1, "seed": seed}
    model = lightgbm.train(
        parameters, lightgbm.Dataset(pipeline.encoder.transform(training.rows), training.outlier), 200
    )

    def predict(examples: Examples) -> Floats:
        return np.asarray(model.predict(pipeline.encoder.transform(examples.rows)))

    scores, clean, caught = predict(stream), np.sort(predict(inliers)), np.sort(predict(frauds))[::-1]
    false = len(clean) - clean.searchsorted(caught)
    threshold = caught[false <= ALPHA * (false + np.arange(1, len(caught) + 1))].min()
    yield "LightGBM, threshold tuned for a tenth false", scores, scores >= threshold
    p_values = (1 + len(clean) - clean.searchsorted(scores)) / (len(clean) + 1)
    yield "LightGBM, conformal p-values and `online`", scores, OnlineSelector(len(clean), ALPHA).select(p_values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--delays", nargs="+", default=["7d", "1d"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    history, month = history_and_month(arguments.data / "transactions.parquet")
    fraud, missed = month["is_fraud"].to_numpy() == 1, False
    print(f"{len(month):,} events, {fraud.sum():,} frauds\n")
    print("| label delay | pipeline | recall | false share | average precision |\n|---|---|---|---|---|")
    with TemporaryDirectory(prefix="stream-icp-transactions-") as temporary:
        folder = Path(temporary)
        history.write_parquet(folder / "history.parquet")
        (folder / "events.jsonl").write_bytes(b"\n".join(json_lines(month.drop("is_fraud"))))
        (folder / "labels.jsonl").write_bytes(b"\n".join(json_lines(month.filter(fraud))))
        for delay in arguments.delays:
            store = folder / f"store-{delay}"
            ours = ("stream-icp", *through_the_commands(folder, store, delay, arguments.seed))
            for name, scores, flagged in (ours, *by_hand(Store(store), month, arguments.seed)):
                recall, false = flagged[fraud].mean(), 1 - fraud[flagged].mean()
                precision = average_precision_score(fraud, scores)
                print(f"| {delay} | {name} | {recall:.3f} | {false:.3f} | {precision:.3f} |", flush=True)
                missed |= (delay, name) == ("7d", "stream-icp") and (recall < 0.6 or false > 0.11)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
