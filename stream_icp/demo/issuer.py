"""Simulated payments of a small card issuer, with three traits of real ones that mislead a careless rule.

- Honest cards come in bursts: 4 to 22 odd payments within an hour, which look much like fraud.
- Losses are concentrated: a few stolen cards have much of the fraud, and a few frauds have most of the money.
- A card is stopped once its fraud is reported, and its holder gets a new one. Some reports take weeks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_icp.demo.payments import Fraud, Payment, Town, as_event, timestamp
from stream_icp.demo.simulation import Transaction

_HOUR, _DAY = 3_600, 86_400
_BURSTS, _THEFTS = 0.0015, 0.0015
"""For each card and day."""
_MEDIAN_DELAY, _DELAY_SIGMA = 3.5 * _DAY, 1.68
"""A tenth of the reports take over 30 days."""


@dataclass(frozen=True)
class _Theft:
    """When a stolen card is used and for how much, and when that is reported. Times are seconds from the start."""

    moments: list[int]
    amounts: list[float]
    reported: int


def simulate_issuer(days: int, seed: int = 0, *, cards: int = 500) -> Iterator[Transaction]:
    """Yield the payments of `days` days in time order, about two a card a day. Each fraud says when it is reported.

    >>> list(next(simulate_issuer(1)).event)
    ['id', 'time', 'card', 'terminal', 'amount']
    """
    town = Town(seed, cards)
    thefts: dict[int, _Theft] = {}
    replaced = [0] * cards
    for day in range(days):
        random = np.random.default_rng([seed, 4, day])
        payments = town.ordinary(random, compromised=set())
        for holder in np.flatnonzero(random.random(cards) < _BURSTS).tolist():
            payments += _honest_burst(random, town, holder)
        for holder in np.flatnonzero(random.random(cards) < _THEFTS).tolist():
            thefts.setdefault(holder, _theft(random, town.usual[holder], day))
        for holder, theft in thefts.items():
            for moment, amount in zip(theft.moments, theft.amounts, strict=True):
                if moment // _DAY == day:
                    payments.append(
                        Payment(moment % _DAY, holder, town.any_terminal(random), amount, Fraud.STOLEN_CARD)
                    )

        for number, payment in enumerate(sorted(payments, key=lambda payment: payment.second)):
            holder = payment.card
            if holder in thefts and thefts[holder].reported < day * _DAY + payment.second:
                del thefts[holder]
                replaced[holder] += 1
            event = as_event(payment._replace(card=holder + cards * replaced[holder]), day, number)
            yield Transaction(event, payment.fraud, timestamp(0, thefts[holder].reported) if payment.fraud else None)


def _honest_burst(random: np.random.Generator, town: Town, holder: int) -> list[Payment]:
    """Tickets for a party, say, or purchases in a game: one card, one terminal and amounts that are not its usual."""
    count, terminal = int(random.integers(4, 23)), town.any_terminal(random)
    seconds = random.integers(7 * _HOUR, 23 * _HOUR) + random.integers(_HOUR, size=count)
    amounts = town.usual[holder] * random.lognormal(0, 0.9) * random.lognormal(0, 0.4, count)
    paid = zip(seconds.tolist(), amounts.tolist(), strict=True)
    return [Payment(second, holder, terminal, amount, None) for second, amount in paid]


def _theft(random: np.random.Generator, usual: float, day: int) -> _Theft:
    """Most thieves pay a few times, and a few go on for days. None pays after the card is stopped."""
    count = int(np.ceil(random.lognormal(np.log(2), 1.7)))
    gaps = random.exponential(random.lognormal(np.log(_HOUR), 1.2), count)
    moments = day * _DAY + random.integers(_DAY) + (gaps.cumsum() - gaps[0]).astype(np.int64)
    reported = int(moments[0] + random.lognormal(np.log(_MEDIAN_DELAY), _DELAY_SIGMA))
    amounts = usual * random.lognormal(np.log(3), 1.4) * random.lognormal(0, 0.8, count)
    before = moments <= reported
    return _Theft(moments[before].tolist(), amounts[before].tolist(), reported)
