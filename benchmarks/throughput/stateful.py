"""The peer for raw transactions: the tuned loop, with its own state for each card and terminal.

The state is decayed counts and sums, in a tuple for each key, so an event costs two lookups and no search. It lives in
memory alone: the loop keeps no changelog and no events, and gives no reasons.
"""

import pickle
from collections import deque
from collections.abc import Sequence
from datetime import datetime
from math import exp
from pathlib import Path
from typing import Any

import lightgbm
import msgspec
import numpy as np
from numpy.typing import NDArray

HOUR, DAY, WEEK, MONTH = 3_600, 86_400, 7 * 86_400, 30 * 86_400
_NEW = (0.0,) * 11
_NO_FRAUD = (0.0,) * 4
_MOST_INLIERS = 60_000


class Payment(msgspec.Struct, gc=False):
    id: int
    time: datetime
    card: int
    terminal: int
    amount: float


class Judged(msgspec.Struct, gc=False):
    id: int
    score: float
    flag: bool


class State:
    """Each card's and terminal's activity over an hour, a day, a week and a month, and each terminal's frauds."""

    def __init__(self) -> None:
        self._cards: dict[int, tuple[float, ...]] = {}
        self._terminals: dict[int, tuple[float, ...]] = {}
        self._frauds: dict[int, tuple[float, ...]] = {}

    def report(self, terminal: int, time: float) -> None:
        last, *counts = self._frauds.get(terminal, _NO_FRAUD)
        decayed = (
            1 + count * exp((last - time) / span) for count, span in zip(counts, (DAY, WEEK, MONTH), strict=True)
        )
        self._frauds[terminal] = (time, *decayed)

    def features(self, payments: Sequence[Payment]) -> NDArray[np.float64]:
        """Count the payments in. Only what must be done in their order is done in the loop."""
        flat: list[float] = []
        for payment in payments:
            time, amount = payment.time.timestamp(), payment.amount
            for states, key in ((self._cards, payment.card), (self._terminals, payment.terminal)):
                last, n0, n1, n2, n3, s0, s1, s2, s3, previous, _ = states.get(key, _NEW)
                ago = last - time
                d0, d1, d2, d3 = exp(ago / HOUR), exp(ago / DAY), exp(ago / WEEK), exp(ago / MONTH)
                states[key] = state = (
                    time,
                    n0 * d0 + 1,
                    n1 * d1 + 1,
                    n2 * d2 + 1,
                    n3 * d3 + 1,
                    s0 * d0 + amount,
                    s1 * d1 + amount,
                    s2 * d2 + amount,
                    s3 * d3 + amount,
                    amount,
                    previous,
                )
                flat += state
                flat.append(ago)
            flat += self._frauds.get(payment.terminal, _NO_FRAUD)
        table = np.fromiter(flat, np.float64, len(flat)).reshape(len(payments), -1)
        card, terminal, frauds = table[:, :12], table[:, 12:24], table[:, 24:]
        times, amounts = card[:, :1], card[:, 9:10]
        known = frauds[:, 1:] * np.exp((frauds[:, :1] - times) / (DAY, WEEK, MONTH))
        ratios = (amounts * each[:, 1:5] / np.maximum(each[:, 5:9], 0.01) for each in (card, terminal))
        return np.hstack([times % DAY, times // DAY % 7, card[:, 1:], terminal[:, 1:], *ratios, known])


class StatefulScorer:
    def __init__(self, model: Path) -> None:
        self._trees = lightgbm.Booster(model_file=model)
        self._state: State = pickle.loads(model.with_suffix(".state").read_bytes())
        self._decode = msgspec.json.Decoder(Payment).decode

    def judge(self, values: Sequence[Any]) -> list[Judged]:
        payments = list(map(self._decode, values))
        scores = np.asarray(self._trees.predict(self._state.features(payments), num_threads=1))
        return list(map(Judged, [payment.id for payment in payments], scores.tolist(), (scores > 0.5).tolist()))


def train(history: Sequence[bytes], fraud: NDArray[np.bool_], delay: float, model: Path) -> None:
    """Write 100 trees, and beside them the state that history leaves. Each fraud is reported after the `delay`."""
    payments, state = list(map(msgspec.json.Decoder(Payment).decode, history)), State()
    times = np.array([payment.time.timestamp() for payment in payments])
    waiting, parts = deque(np.flatnonzero(fraud).tolist()), []
    for hour in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times // HOUR)) + 1):
        while waiting and (due := times[waiting[0]] + delay) <= times[hour[0]]:
            state.report(payments[waiting.popleft()].terminal, due)
        parts.append(state.features(payments[hour[0] : hour[-1] + 1]))
    drawn = np.random.default_rng(0).random(len(times)) < _MOST_INLIERS / len(times)
    rows = (fraud | drawn) & (times <= times[-1] - delay)
    parameters = {"objective": "binary", "lambda_l2": 1, "seed": 0, "verbosity": -1, "num_threads": 1}
    lightgbm.train(parameters, lightgbm.Dataset(np.vstack(parts)[rows], fraud[rows]), 100).save_model(model)
    model.with_suffix(".state").write_bytes(pickle.dumps(state))
