"""What is remembered of one entity, and how an event changes it. This is a stored format.

It is plain arithmetic on one event at a time, so that no result can depend on how events are batched.
"""

from math import exp, inf, nan
from struct import Struct

MINUTE, HOUR, DAY = 60.0, 3_600.0, 86_400.0

SCALES = (10 * MINUTE, HOUR, DAY, 7 * DAY, 30 * DAY)
"""After such a time an event has faded to 5% of its weight."""
IDLE = 90 * DAY
"""An entity that was silent for longer starts afresh."""

Profile = tuple[float, ...]
NEW: Profile = (-inf, -inf, *[0.0] * 13)
PROFILE = Struct(f"<{len(NEW)}d")
CLOCK, RETURNED = 0, 1
"""Where a profile holds its latest time, and the time of an event that came after more than `IDLE`."""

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
FEATURES = Struct(f"<{len(MEASURES)}d")

_RATE_10M, _RATE_1H, _RATE_1D, _RATE_7D, _RATE_30D = (-3 / scale for scale in SCALES)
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
        if not known:
            usual = m1h = m1d = m7d = amount
            spread = amount / 2
        elif amount > _MOST_TIMES_USUAL * usual:
            amount = _MOST_TIMES_USUAL * usual
        elif known == 1 and usual > _MOST_TIMES_USUAL * amount:  # the first amount may be the absurd one
            usual = m1h = m1d = m7d = _MOST_TIMES_USUAL * amount
            spread = usual / 2
        m1h = (m1h * (n1h - 1) + amount) / n1h
        m1d = (m1d * (n1d - 1) + amount) / n1d
        m7d = (m7d * (n7d - 1) + amount) / n7d
        if known < _USUAL_OF:
            known += 1
        if known > 1:
            # A run of fraud must not soon become usual, so a settled profile takes little from a large amount.
            change = amount - usual
            if known > 5 and change > 3 * spread + usual / 2:
                change = 3 * spread + usual / 2
            usual += change / known
            spread += (abs(change) - spread) / known
    return features, (clock, -inf, 0.0, late, known, usual, spread, n10m, n1h, n1d, n7d, n30d, m1h, m1d, m7d)
