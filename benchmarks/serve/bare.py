"""The peer: the same HTTP server around one call of LightGBM, with no profiles, reports, p-values or reasons."""

import os
import sys
from collections.abc import Sequence
from datetime import datetime
from http import HTTPStatus
from pathlib import Path

import lightgbm
import msgspec
import numpy as np
import polars as pl

from devtools.serve import ServeProcess
from stream_icp.cli.signals import stop_on_signal
from stream_icp.cli.tuning import tuned_for_screening
from stream_icp.monitoring.addresses import bound_socket
from stream_icp.monitoring.logs import configure_logging
from stream_icp.serving.http import listening
from stream_icp.serving.metrics import ServerMetrics
from stream_icp.serving.replies import Reply
from stream_icp.serving.tokens import BearerTokens


class BareProcess(ServeProcess):
    """Its setting `model` names the trees."""

    command = (sys.executable, "-m", "benchmarks.serve.bare")


class Sale(msgspec.Struct):
    id: int
    time: datetime
    card: int
    terminal: int
    amount: float


def train(history: pl.DataFrame, path: Path) -> Path:
    """100 trees at LightGBM's defaults."""
    features = history.select(pl.col("time").dt.hour(), "card", "terminal", "amount").to_numpy()
    parameters = {"objective": "binary", "lambda_l2": 1, "seed": 0, "verbosity": -1, "num_threads": 1}
    lightgbm.train(parameters, lightgbm.Dataset(features, history["is_fraud"].to_numpy()), 100).save_model(path)
    return path


def main() -> None:
    trees, decode = lightgbm.Booster(model_file=os.environ["STREAM_ICP_MODEL"]), msgspec.json.Decoder(Sale).decode

    def answer(bodies: Sequence[bytes]) -> list[Reply]:
        sales = list(map(decode, bodies))
        rows = np.array([(each.time.hour, each.card, each.terminal, each.amount) for each in sales])
        answers = (
            {"id": sale.id, "score": score, "action": "review" if score > 0.5 else "allow"}
            for sale, score in zip(sales, np.asarray(trees.predict(rows, num_threads=1)).tolist(), strict=True)
        )
        return [Reply(HTTPStatus.OK, msgspec.json.encode(each)) for each in answers]

    configure_logging()
    metrics, bound = ServerMetrics(lambda: 0.0), bound_socket("0", "listen")
    with stop_on_signal() as stop, tuned_for_screening(5000), listening(bound, answer, metrics, BearerTokens()):
        while not stop.wait(0.1):
            metrics.stepped()


if __name__ == "__main__":
    main()
