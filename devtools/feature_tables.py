"""Simulated card transactions whose features are ready made, for tests and benchmarks.

Apart from `id` and `timestamp`, legitimate transactions are independent draws from one distribution, so they are
exchangeable. There are two kinds of fraud:

- a stolen card: large, rapid purchases from a new device far from home. Careful thieves overlap with honest buyers.
- a voucher cash-out: mid-sized online purchases that pass every check. Each value is ordinary and only the
  combination is rare, so a model finds it once it has seen labelled examples, and hardly before.
"""

import itertools
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from random import Random
from typing import Any, NamedTuple

from stream_icp.demo.simulation import ID_FIELD, Transaction

TIME_FIELD = "timestamp"

_START = datetime(2025, 1, 6, tzinfo=UTC)
_SECONDS_APART = 86.4


class Pattern(StrEnum):
    """The kinds of simulated fraud."""

    KNOWN = "stolen card"
    NEW = "voucher cash-out"


class _Merchant(NamedTuple):
    share: float
    typical_amount: float
    online_share: float


_MERCHANTS = {
    "groceries": _Merchant(0.24, 32, 0.15),
    "restaurants": _Merchant(0.16, 26, 0.25),
    "fuel": _Merchant(0.08, 48, 0.02),
    "clothing": _Merchant(0.11, 58, 0.55),
    "digital_goods": _Merchant(0.13, 22, 0.98),
    "department_store": _Merchant(0.12, 55, 0.60),
    "electronics": _Merchant(0.08, 120, 0.65),
    "travel": _Merchant(0.06, 210, 0.85),
    "jewellery": _Merchant(0.02, 160, 0.35),
}
_CATEGORIES = list(_MERCHANTS)
_CUMULATIVE_SHARES = list(itertools.accumulate(merchant.share for merchant in _MERCHANTS.values()))


def simulate(
    count: int | None, seed: int = 0, *, first: int = 0, fraud_rate: float = 0.02, new_pattern_from: int | None = None
) -> Iterator[Transaction]:
    """Yield `count` transactions (`None`: without end), numbered from `first`, about a thousand to a simulated day.

    From the `new_pattern_from`-th one yielded, the new pattern adds as much fraud again. Streams that differ in `seed`
    or in `first` are independent, so `first=len(history)` continues a history.

    >>> [transaction.event["id"] for transaction in simulate(2, first=7)]
    ['tx-00000007', 'tx-00000008']
    """
    random = Random(f"{seed}:{first}")
    for index in itertools.count() if count is None else range(count):
        pattern, draw = None, random.random()
        if draw < fraud_rate:
            pattern = Pattern.KNOWN
        elif draw < 2 * fraud_rate and new_pattern_from is not None and index >= new_pattern_from:
            pattern = Pattern.NEW
        fields = _DRAW[pattern](random)
        if random.random() < 0.04:
            fields["km_from_home"] = None
        if random.random() < 0.01:
            fields["merchant_category"] = None
        number = first + index
        moment = _START + timedelta(seconds=int((number + random.random()) * _SECONDS_APART))
        yield Transaction({ID_FIELD: f"tx-{number:08d}", TIME_FIELD: f"{moment:%Y-%m-%dT%H:%M:%SZ}", **fields}, pattern)


def _around(random: Random, median: float, spread: float) -> float:
    return median * math.exp(random.gauss(0, spread))


def _legitimate(random: Random) -> dict[str, Any]:
    category = random.choices(_CATEGORIES, cum_weights=_CUMULATIVE_SHARES)[0]
    merchant = _MERCHANTS[category]
    online = random.random() < merchant.online_share
    abroad = random.random() < 0.05
    foreign = random.random() < (0.6 if abroad else 0.1 if online else 0.0)
    return {
        "amount": round(0.5 + _around(random, merchant.typical_amount, 0.8), 2),
        "currency": random.choice(("USD", "USD", "GBP", "CHF")) if foreign else "EUR",
        "merchant_category": category,
        "card_present": not online,
        "authenticated": random.random() < (0.8 if online else 0.95),
        "new_merchant": random.random() < (0.7 if abroad else 0.25),
        "km_from_home": round(_around(random, 700, 0.9) if abroad else _around(random, 7, 1.2), 1),
        "purchases_last_day": int(_around(random, 2.0, 0.65)),
        "minutes_since_last": round(_around(random, 300, 1.3), 1),
        "card_age_days": int(_around(random, 600, 0.8)),
        "device_age_days": int(_around(random, 220, 1.1)) if online else None,
    }


def _stolen_card(random: Random) -> dict[str, Any]:
    fields = _legitimate(random)
    online = random.random() < 0.85
    fields.update(
        amount=round(_around(random, 290, 0.8), 2),
        merchant_category=random.choice(("electronics", "electronics", "travel", "jewellery", "clothing")),
        card_present=not online,
        authenticated=random.random() < 0.3,
        new_merchant=random.random() < 0.9,
        purchases_last_day=int(_around(random, 4.5, 0.55)),
        minutes_since_last=round(_around(random, 25, 1.3), 1),
        device_age_days=int(_around(random, 12, 1.5)) if online else None,
    )
    if random.random() < 0.7:
        fields.update(km_from_home=round(_around(random, 900, 1.1), 1), currency=random.choice(("EUR", "USD", "GBP")))
    return fields


def _voucher_cash_out(random: Random) -> dict[str, Any]:
    fields = _legitimate(random)
    fields.update(
        amount=round(_around(random, 95, 0.12), 2),
        currency="EUR",
        merchant_category=random.choice(("digital_goods", "department_store")),
        card_present=False,
        authenticated=True,
        new_merchant=random.random() < 0.95,
        km_from_home=round(_around(random, 7, 1.0), 1),
        minutes_since_last=round(_around(random, 70, 0.4), 1),
        device_age_days=int(_around(random, 70, 0.4)),
    )
    return fields


_DRAW = {None: _legitimate, Pattern.KNOWN: _stolen_card, Pattern.NEW: _voucher_cash_out}
