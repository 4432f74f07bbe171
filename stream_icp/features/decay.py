"""An entity's activity, the first part of its profile, and how an event changes it. This is a stored format.

`advance` defines it, on one event at a time. `advance_ordinary` does the commonest case for many entities at once, by
the same operations in the same order, so that no bit of a result depends on how events are batched.
"""

from math import exp, inf, nan
from struct import Struct

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats

MINUTE, HOUR, DAY = 60.0, 3_600.0, 86_400.0

SCALES = (10 * MINUTE, HOUR, DAY, 7 * DAY, 30 * DAY)
"""After such a time an event has faded to 5% of its weight."""
IDLE = 90 * DAY
"""An entity that was silent for longer starts afresh."""
LATENESS = 7 * DAY
EXPIRY = IDLE + LATENESS
"""A profile that was silent for longer can be deleted without changing the features even of a late event."""

Profile = tuple[float, ...]
NEW: Profile = (-inf, -inf, *[0.0] * 13)
PROFILE = Struct(f"<{len(NEW)}d")
"""The order is that in which `advance` unpacks it: `late` counts very late events in a row, `known` the amounts that
`usual` and `spread` rest on, `n` marks a decayed count and `m` a decayed mean amount."""
CLOCK, RETURNED, RETURNED_AMOUNT = 0, 1, 2
"""Where a profile holds its latest time, and the time and amount of an event that came after more than `IDLE`."""

MEASURES = (
    ("gap", 0.0),
    *(("count", scale) for scale in SCALES),
    *(("mean", scale) for scale in SCALES[1:4]),
    *(("ratio", scale) for scale in SCALES[1:4]),
    ("usual", 0.0),
    ("usual ratio", 0.0),
    ("deviation", 0.0),
)
"""The features that `advance` returns, each with its time scale."""

_RATES = _RATE_10M, _RATE_1H, _RATE_1D, _RATE_7D, _RATE_30D = [-3 / scale for scale in SCALES]
_KNOWN = 4
_NO_AMOUNT = 1e-12
_USUAL_OF = 50.0
_MOST_TIMES_USUAL = 30.0
_LATE_IN_A_ROW = 3.0


def advance(profile: Profile, time: float, amount: float, earliest: float) -> tuple[tuple[float, ...], Profile]:
    """An event's features, and the profile after it.

    `amount` is not negative, and may be NaN. A clock that ran ahead is never set back to before `earliest`.
    """
    clock, returned, returned_amount, late, known, usual, spread, n10m, n1h, n1d, n7d, n30d, m1h, m1d, m7d = profile
    gap = time - clock
    if gap > IDLE and clock > -inf:
        # Either the entity is back or this time is wrong. The old profile is kept until the next event tells which.
        if returned > -inf:
            return advance(advance(NEW, returned, returned_amount, earliest)[1], time, amount, earliest)
        return advance(NEW, time, amount, earliest)[0], (clock, time, amount, *profile[3:])
    if gap > 0:
        clock, late = time, 0.0
        n10m *= exp(gap * _RATE_10M)
        n1h *= exp(gap * _RATE_1H)
        n1d *= exp(gap * _RATE_1D)
        n7d *= exp(gap * _RATE_7D)
        n30d *= exp(gap * _RATE_30D)
    else:
        late = late + 1 if gap < -DAY and time > earliest else 0.0
        gap = 0.0
        if late >= _LATE_IN_A_ROW:
            clock, late = time, 0.0

    if known:
        deviation = (amount - usual) / (spread + 0.1 * usual)
        r1h, r1d, r7d, ratio = amount / m1h, amount / m1d, amount / m7d, amount / usual
        features = (gap, n10m, n1h, n1d, n7d, n30d, m1h, m1d, m7d, r1h, r1d, r7d, usual, ratio, deviation)
    else:
        same = 1.0 if amount >= 0 else nan
        features = (gap, n10m, n1h, n1d, n7d, n30d, amount, amount, amount, same, same, same, amount, same, 0 * same)

    n10m, n1h, n1d, n7d, n30d = n10m + 1, n1h + 1, n1d + 1, n7d + 1, n30d + 1
    if amount > _NO_AMOUNT:
        # Of two first amounts that are far apart, either may be absurd. Starting again forgets it one event later.
        if known < 2 and not usual / _MOST_TIMES_USUAL <= amount <= usual * _MOST_TIMES_USUAL:
            known, spread = 1.0, amount / 2
            usual = m1h = m1d = m7d = amount
        else:
            if amount > usual * _MOST_TIMES_USUAL:
                amount = usual * _MOST_TIMES_USUAL
            m1h = (m1h * (n1h - 1) + amount) / n1h
            m1d = (m1d * (n1d - 1) + amount) / n1d
            m7d = (m7d * (n7d - 1) + amount) / n7d
            if known < _USUAL_OF:
                known += 1
            change, most = amount - usual, 3 * spread + usual / 2
            if change > most:  # so that a run of fraud does not soon become usual
                change = most
            usual += change / known
            spread += (abs(change) - spread) / known
    return features, (clock, -inf, 0.0, late, known, usual, spread, n10m, n1h, n1d, n7d, n30d, m1h, m1d, m7d)


def is_ordinary(profiles: Floats, times: Floats, amounts: Floats) -> NDArray[np.bool_]:
    """Which events have an amount, and come in time order to an active entity that has a usual amount."""
    gaps = times - profiles[:, CLOCK]
    return (gaps > 0) & (gaps <= IDLE) & (profiles[:, _KNOWN] >= 2) & (amounts > _NO_AMOUNT)


def advance_ordinary(profiles: Floats, times: Floats, amounts: Floats) -> tuple[Floats, Floats]:
    """`advance` for one ordinary event of each of several entities, with a row for each."""
    columns = np.ascontiguousarray(profiles.T)
    (known, usual, spread), counts, means = columns[_KNOWN:7], columns[7:12], columns[12:]
    gaps = times - columns[CLOCK]
    exponents = np.multiply.outer(_RATES, gaps)
    # numpy's own exp may round differently.
    counts = counts * np.fromiter(map(exp, exponents.ravel().data), np.float64, counts.size).reshape(counts.shape)
    deviations = (amounts - usual) / (spread + 0.1 * usual)
    features = np.vstack([gaps, counts, means, amounts / means, usual, amounts / usual, deviations])

    counts += 1
    amounts = np.minimum(amounts, usual * _MOST_TIMES_USUAL)
    means = (means * (counts[1:4] - 1) + amounts) / counts[1:4]
    known = known + (known < _USUAL_OF)
    changes = np.minimum(amounts - usual, 3 * spread + usual / 2)
    usual, spread = usual + changes / known, spread + (np.abs(changes) - spread) / known
    zeros = np.zeros(len(times))
    return features.T, np.vstack([times, zeros - inf, zeros, zeros, known, usual, spread, counts, means]).T
