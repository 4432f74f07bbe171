"""Choose the unlabelled events of the stream that a refit trains on as inliers.

New frauds beside history's inliers teach that recent means fraud, and the newest traffic, whose frauds are not known
yet, teaches the opposite. So each stretch of time gives inliers in proportion to its known frauds. Time then says
nothing about fraud, however late labels come.

That alone follows a change in honest traffic only as fast as old frauds are outnumbered. Where flags get verdicts, the
latest week's frauds are mostly known, so that week gives a third of all inliers.
"""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.events.sampling import Sampler, is_reserved
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Schema
from stream_icp.models.training_rows import MOST_INLIERS
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Traffic
from stream_icp.training.pool import PoolLabels
from stream_icp.training.reviewed import review_delay

_DRAWN = 60_000
_LATEST, _OF_THE_DAY = 2_500, 5_000
_FRAUDS_IN_A_STRETCH, _MOST_STRETCHES = 20, 200
_LEAST_HISTORY = 0.05
_OLDER_FOR_EACH_REVIEWED = 2


def choose_traffic(
    store: Store,
    schema: Schema,
    seed: int,
    pool: PoolLabels,
    history: Examples,
    calibration: Examples,
    earlier: Traffic | None,
) -> Traffic | None:
    """`earlier` is the last version's choice, which stands in for events that are no longer kept."""
    reviewed_after = review_delay(store)
    with unchanging(store) as view:
        if not (kept := next((each for each in (view.kept, view.sample) if each.files()), None)):
            return earlier and _without_labelled(earlier, pool)
        sampler = Sampler(view, kept, schema, seed)
        drawn, newest = sampler.traffic(_DRAWN), sampler.newest(_LATEST, _OF_THE_DAY)
        week = None if reviewed_after is None else sampler.latest_week(MOST_INLIERS, reviewed_after)
    if not len(drawn.events):
        return earlier and _without_labelled(earlier, pool)
    start, end = drawn.moments[0], drawn.moments[-1]
    drawn = drawn.take(_is_unlabelled(drawn.events, pool, history, calibration))
    # An attack that is being flagged must not become normal, so a flagged event needs a verdict to count as usual.
    confirmed = set(pool.examples.take(~pool.examples.outlier).names())
    usual = _is_unlabelled(newest.events, pool._replace(keys=pool.keys - confirmed), history, calibration)
    usual &= ~newest.flagged | np.array([name in confirmed for name in newest.events.names()], np.bool_)

    # A flag without a verdict is more likely fraud than not, until its label has had time to come.
    label_delay = schema.entities.label_delay if schema.entities else np.inf
    drawn = drawn.take(~drawn.flagged | (drawn.moments <= end - label_delay))
    inliers = replace(drawn.events, times=drawn.moments)
    if earlier is not None and earlier.inliers.times is not None:
        expired = earlier.inliers.take(earlier.inliers.times < start)
        inliers = expired.take(_is_unlabelled(expired, pool, history, calibration)) + inliers
    assert inliers.times is not None

    of_the_stream = pool.examples.outlier & ~pool.from_history
    frauds = np.sort(np.fmin(pool.moments, end)[of_the_stream])
    history_frauds = int(history.outlier.sum())
    history_inliers = len(history) - history_frauds
    in_history = history_inliers / max(history_frauds, 1)
    reviewed, most_for_each = inliers.take(np.arange(0)), in_history
    if week is not None:
        reviewed = week.events.take(_is_unlabelled(week.events, pool, history, calibration) & ~week.flagged)
    if len(reviewed):
        older = max(_OLDER_FOR_EACH_REVIEWED * len(reviewed), MOST_INLIERS - len(reviewed))
        most_for_each = min(in_history, older / max(len(frauds) + history_frauds, 1))
    chosen, for_each_fraud = _beside_frauds(inliers.times, frauds, most_for_each, _lots(inliers, seed))
    inliers = inliers.take(chosen)
    inliers = inliers.take(~inliers.among(set(reviewed.identities()))) + reviewed
    spare = (MOST_INLIERS - len(inliers)) / history_inliers
    history_share = min(max(for_each_fraud / in_history, spare, _LEAST_HISTORY), 1.0)
    return Traffic(inliers, newest.events.take(usual), history_share)


def without_reserved(labelled: Examples, pool: PoolLabels) -> Examples:
    """The labels that may train. A confirmed inlier of the stream may not, if it is reserved for calibration."""
    of_history = set(pool.examples.ids[pool.from_history].tolist())
    names = [name.partition(":")[2] for name in labelled.names()]
    of_the_stream = np.array([each not in of_history for each in labelled.ids.tolist()], np.bool_)
    return labelled.take(labelled.outlier | ~(of_the_stream & is_reserved(names)))


def _beside_frauds(
    moments: NDArray[np.float64], frauds: NDArray[np.float64], most_for_each: float, lots: NDArray[np.uint64]
) -> tuple[NDArray[np.intp], float]:
    """Which events to take, by lowest lot, and how many that makes for each fraud. The frauds' moments are in order."""
    if not len(frauds) or not len(moments):
        return np.empty(0, np.intp), most_for_each
    count = min(max(len(frauds) // _FRAUDS_IN_A_STRETCH, 1), _MOST_STRETCHES)
    ends = np.unique(np.quantile(frauds, np.arange(1, count + 1) / count, method="higher"))
    stretch = ends.searchsorted(moments)  # the events after the last fraud are in none
    known = np.bincount(ends.searchsorted(frauds), minlength=len(ends))
    events = np.bincount(stretch, minlength=len(ends) + 1)[:-1]
    if not events.any():
        return np.empty(0, np.intp), most_for_each
    usual = float(np.median(np.repeat(events / known, known * (events > 0))))
    for_each = min(usual, most_for_each)
    wanted = np.append(np.diff(np.round(for_each * known.cumsum()), prepend=0), 0)
    order = np.lexsort([lots, stretch])
    rank_in_stretch = np.arange(len(order)) - stretch[order].searchsorted(stretch[order])
    return np.sort(order[rank_in_stretch < wanted[stretch[order]]]), for_each


def _lots(events: Examples, seed: int) -> NDArray[np.uint64]:
    """A random number for each event, the same at every refit. So versions mostly choose, and store, the same rows."""
    frame = pl.DataFrame({"name": pl.Series(events.names(), dtype=pl.String), "moment": events.times})
    copy = pl.int_range(pl.len()).over("name", "moment")
    return frame.select(pl.struct("name", "moment", copy=copy).hash(seed)).to_series().to_numpy()


def _is_unlabelled(events: Examples, pool: PoolLabels, history: Examples, calibration: Examples) -> NDArray[np.bool_]:
    """Which events have no label, and are not rows of history or of calibration that came through the stream."""
    names = events.names()
    unlabelled = np.fromiter((name not in pool.keys for name in names), np.bool_, len(names))
    stored = [part.take(part.with_ids_of(events)) for part in (history, calibration)]
    return unlabelled & ~events.among({identity for part in stored for identity in part.identities()})


def _without_labelled(traffic: Traffic, pool: PoolLabels) -> Traffic:
    inliers, newest = (
        part.take(np.array([name not in pool.keys for name in part.names()], np.bool_))
        for part in (traffic.inliers, traffic.newest)
    )
    return Traffic(inliers, newest, traffic.history_share)
