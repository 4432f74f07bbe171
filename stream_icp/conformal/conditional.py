"""The calibration step of the conditional procedures: R~_i for every event i that could be flagged."""

import numpy as np

from stream_icp.conformal.arrays import Floats, Ints, Mask
from stream_icp.conformal.procedures import Procedure, step_up, thresholds
from stream_icp.conformal.ranks import Placed, Ranks

PAIRS_AT_ONCE = 1 << 17


def perturbed_p_values(counts: Ints, size: int, procedure: Procedure) -> Floats:
    """u~_i(j), from how many of the `size` inliers and event i have a ratio at most that of event j."""
    if procedure is Procedure.CONDITIONAL_PAPER:
        return (counts + 1) / (size + 2)
    return counts / (size + 1)


def rejection_counts(
    ranks: Ranks, window: Placed, rows: Ints, p_values: Floats, alpha: float, procedure: Procedure
) -> Ints:
    """R~_i for the events at `rows`, whose p-values are `p_values`; 0 for those that cannot be flagged.

    Bounds on the perturbed p-values, valid whichever event is added, confine every R~_i to [least, most]. An event
    that passes the threshold of `least` at its worst always counts, and one that fails the threshold of `most` at
    its best never does. Only the few in between are ranked exactly against each candidate.
    """
    size = len(window.s0)
    limits = thresholds(size, alpha)
    result = np.zeros(len(rows), dtype=np.int64)

    floor = perturbed_p_values(ranks.floor(window), ranks.size, procedure)
    limit = limits[step_up(floor, limits, zeros=1) - 1]
    if not (p_values <= limit).any():
        return result

    near = np.flatnonzero(floor <= limit)
    low, high = (perturbed_p_values(bound, ranks.size, procedure) for bound in ranks.bounds(window.take(near)))
    least, most = max(step_up(high, limits), 1), step_up(low, limits, zeros=1)
    hopeful = p_values <= limits[most - 1]
    if least == most or not hopeful.any():
        result[hopeful] = most
        return result

    sure = np.zeros(size, dtype=bool)
    sure[near] = high <= limits[least - 1]
    open_rows = near[~sure[near] & (low <= limits[most - 1])]

    # For each count, the first of least, ..., most whose threshold it passes, or one further if there is none.
    every_p_value = perturbed_p_values(np.arange(ranks.size + 2), ranks.size, procedure)
    first_passed = limits[least - 1 : most].searchsorted(every_p_value)
    needed = np.arange(least, most + 1) - 1 - sure.sum()
    result[hopeful] = least + _last_met(ranks, window, rows[hopeful], open_rows, sure, first_passed, needed)
    return result


def _last_met(
    ranks: Ranks, window: Placed, candidates: Ints, open_rows: Ints, sure: Mask, first_passed: Ints, needed: Ints
) -> Ints:
    """For each candidate once added, the last threshold that as many open events pass as it needs.

    Candidates with equal scores behave alike, so one stands for all. Open events of one kind, which is a place
    among the calibration inliers and a weight, differ only in whether their s0 is below, at or above the candidate's.
    Candidates of one kind give the same counts in each of those three cases.
    """
    involved = np.concatenate((candidates, open_rows))
    levels = np.zeros(len(window.s0), dtype=np.int64)
    levels[involved] = np.unique(window.s0[involved], return_inverse=True)[1]
    base = int(window.weight.max()) + 1
    _, first, stand_in = np.unique((levels * base + window.weight)[candidates], return_index=True, return_inverse=True)
    added = candidates[first]

    places = (window.rank + window.below) * base + window.weight
    _, first, kinds, sizes = np.unique(places[open_rows], return_index=True, return_inverse=True, return_counts=True)
    judged = window.take(open_rows[first][:, None])
    own_kind = np.full(len(levels), -1)
    own_kind[open_rows] = kinds
    keys = np.sort(kinds * len(levels) + levels[open_rows])
    kind, ends = np.arange(len(sizes))[:, None], np.cumsum(sizes)[:, None]

    # The number of events that pass changes only at the thresholds in `rises`, of which there are at most n + 3.
    rises = np.union1d(0, first_passed)
    rise_of = rises.searchsorted(first_passed)
    found = np.empty(len(added), dtype=np.int64)
    step = max(PAIRS_AT_ONCE // max(len(sizes), len(rises)), 1)
    for start in range(0, len(added), step):
        chunk = added[start : start + step]
        marks = kind * len(levels) + levels[chunk]
        left, right = keys.searchsorted(marks), keys.searchsorted(marks, side="right")
        copies = left - (ends - sizes[:, None]), right - left - (kind == own_kind[chunk]), ends - right
        histogram = np.zeros(len(chunk) * len(rises))
        _, first, alike = np.unique(places[chunk], return_index=True, return_inverse=True)
        for counts, weights in zip(ranks.perturbed_counts(judged, window.take(chunk[first])), copies, strict=True):
            cells = rise_of[counts][:, alike] + np.arange(len(chunk)) * len(rises)
            histogram += np.bincount(cells.ravel(), weights.ravel(), len(histogram))
        passing = histogram.reshape(len(chunk), -1).cumsum(axis=1) - sure[chunk, None]
        reached = np.minimum(passing - needed[0], len(needed) - 1)
        found[start : start + step] = np.where(reached >= rises, reached, 0).max(axis=1)
    return found[stand_in]
