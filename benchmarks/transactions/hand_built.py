"""A LightGBM pipeline as a fraud team would build it, which shares no code with stream-icp.

It has velocity features on every key, features of each pair of a card and another column, and the fraud rates of each
key as they were known one label delay earlier. The last quarter of the labelled history chooses the size of the trees,
their number and the threshold, and the final model trains on all of it.
"""

from collections.abc import Iterator

import lightgbm
import numpy as np
import polars as pl

from benchmarks.transactions.cases import DAY, Case
from stream_icp.conformal.arrays import Floats, Mask

_WINDOWS = (3_600, DAY, 7 * DAY, 30 * DAY)
_LEAVES = (7, 31)
_MOST_INLIERS = 60_000
_FEW_VALUES = 60


def scores_and_flags(case: Case, alpha: float, seed: int, *, watched_activity: bool = True) -> tuple[Floats, Mask]:
    """For each event of the stream, its score and whether that is above the threshold for a share `alpha` false.

    Without `watched_activity` it knows the frauds on a watched value but not its other events, as stream-icp does.
    """
    assert case.delay_days is not None
    times, fraud = _seconds(case.events), case.events["is_fraud"].to_numpy() == 1
    features = np.column_stack(
        [each.astype(np.float32) for each in _features(case, case.delay_days * DAY, watched_activity)]
    )
    labelled = np.flatnonzero(times <= times[case.history_size - 1] - case.delay_days * DAY)
    early, late = np.split(labelled, [len(labelled) * 3 // 4])

    def data(rows: np.ndarray) -> lightgbm.Dataset:
        kept = fraud[rows] | (np.random.default_rng(seed).random(len(rows)) < _MOST_INLIERS / len(labelled))
        return lightgbm.Dataset(features[rows[kept]], fraud[rows[kept]])

    fixed = {"objective": "binary", "learning_rate": 0.07, "lambda_l2": 5}
    fixed |= {"feature_fraction": 0.5, "verbosity": -1, "seed": seed, "num_threads": 1}
    stop = lightgbm.early_stopping(30, verbose=False)
    tried = {
        leaves: lightgbm.train(fixed | {"num_leaves": leaves}, data(early), 400, [data(late)], callbacks=[stop])
        for leaves in _LEAVES
    }
    leaves, best = min(tried.items(), key=lambda each: each[1].best_score["valid_0"]["binary_logloss"])
    held_out = np.asarray(best.predict(features[late]))
    order = np.argsort(-held_out)
    precise = np.cumsum(fraud[late][order]) >= (1 - alpha) * np.arange(1, len(order) + 1)
    threshold = held_out[order][precise].min(initial=np.inf)
    model = lightgbm.train(fixed | {"num_leaves": leaves}, data(labelled), best.best_iteration)
    scores = np.asarray(model.predict(features[case.history_size :]))
    return scores, scores >= threshold


def _features(case: Case, delay: float, watched_activity: bool) -> Iterator[Floats]:
    events, keys = case.events, ("card", *case.watch)
    times, amounts, fraud = _seconds(events), events["amount"].to_numpy(), events["is_fraud"].to_numpy()
    others = events.drop("id", "time", "is_fraud", *keys)
    kinds = [column.name for column in others if column.dtype == pl.String and column.n_unique() <= _FEW_VALUES]
    yield from (column.to_numpy() for column in others if column.dtype.is_numeric())
    yield from (events[name].rank("dense").to_numpy() for name in kinds)
    yield from (events["time"].dt.hour().to_numpy(), events["time"].dt.weekday().to_numpy())
    for key in keys:
        past, knows_activity = _Past(events, (key,), times), watched_activity or key == "card"
        for window in _WINDOWS[1:]:
            count, frauds = past.totals(fraud, window, delay)
            yield frauds
            if knows_activity:
                yield frauds / np.maximum(count, 1)
        if not knows_activity:
            continue
        for window in _WINDOWS:
            count, total = past.totals(amounts, window)
            yield from (count, total, amounts * count / np.maximum(total, 0.01))
        yield from (times - past.previous(times, 1), past.previous(amounts, 1), past.previous(amounts, 2))
    for other in (*case.watch, *kinds):
        past = _Past(events, ("card", other), times)
        count, total = past.totals(amounts, times[-1] + 1)
        yield from (count, amounts * count / np.maximum(total, 0.01), times - past.previous(times, 1))
        yield _Past(events, ("card",), times).totals(count == 0, 7 * DAY)[1]


class _Past:
    """The events grouped by some columns, to look up each one's predecessors. A missing value has none."""

    def __init__(self, events: pl.DataFrame, columns: tuple[str, ...], times: Floats) -> None:
        groups = events.select(pl.struct(columns).rank("dense")).to_series().to_numpy().astype(np.int64)
        self._missing = events.select(pl.any_horizontal(pl.col(columns).is_null())).to_series().to_numpy()
        self._order = np.argsort(groups, kind="stable")
        self._groups = groups[self._order]
        self._places = self._groups + 1j * times[self._order]  # numpy orders these by group, and then by time

    def totals(self, values: np.ndarray, window: float, delay: float = 0) -> tuple[Floats, Floats]:
        """The number of earlier events in the window that ends `delay` before each event, and the sum of a value."""
        stop = self._places.searchsorted(self._places - 1j * delay) if delay else np.arange(len(values))
        start = self._places.searchsorted(self._places - 1j * (delay + window))
        sums = np.r_[0, np.cumsum(values[self._order], dtype=np.float64)]
        return self._unsorted(stop - start), self._unsorted(sums[stop] - sums[start])

    def previous(self, values: Floats, steps: int) -> Floats:
        same = np.roll(self._groups, steps) == self._groups
        return self._unsorted(np.where(same, np.roll(values[self._order], steps), np.nan))

    def _unsorted(self, values: np.ndarray) -> Floats:
        result = np.empty(len(values))
        result[self._order] = values
        result[self._missing] = np.nan
        return result


def _seconds(events: pl.DataFrame) -> Floats:
    times = events["time"].dt.epoch("us").to_numpy()
    seconds: Floats = (times - times[0]) / 1e6
    return seconds
