"""Simulated raw payments: an id, a time, a card, a terminal and an amount, with the truth beside each.

Each card has its usual amount and pace, and nights are quiet. Most fraud shows only against what came before:

- card testing: a burst of small payments on one card within minutes;
- a stolen card: a few payments within hours, each several times the card's usual amount;
- a compromised terminal: for weeks its payments are fraud, though each looks ordinary;
- a voucher cash-out, only if asked for: single payments just under a limit of 100.
"""

import itertools
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.demo.simulation import ID_FIELD, Transaction

TIME, CARD, TERMINAL, AMOUNT = "time", "card", "terminal", "amount"
START = datetime(2025, 1, 6, tzinfo=UTC)

_HOUR, _DAY = 3_600, 86_400
_COMPROMISED_DAYS = 28
_DELAY_SIGMA = 0.8


class Fraud(StrEnum):
    """The kinds of fraud among the payments."""

    CARD_TESTING = "card testing"
    STOLEN_CARD = "stolen card"
    TERMINAL = "compromised terminal"
    CASH_OUT = "voucher cash-out"


class Payment(NamedTuple):
    second: int
    card: int
    terminal: int
    amount: float
    fraud: Fraud | None


def simulate_payments(
    days: int | None,
    seed: int = 0,
    *,
    first_day: int = 0,
    cards: int = 1_000,
    cash_out_from: int | None = None,
    cash_outs: float = 12,
    median_delay: float | None = None,
) -> Iterator[Transaction]:
    """Yield the payments of `days` days (`None`: without end) in time order, about two a card a day and 1% fraud.

    A day's payments do not depend on `first_day`, so with the same seed `first_day=30` continues 30 days of history.
    The cash-out starts on day `cash_out_from`, with `cash_outs` a day for 1,000 cards. With `median_delay`, in days,
    each fraud says when it is reported: a tenth take about a third of that time, and a tenth nearly three times it.

    >>> list(next(simulate_payments(1)).event)
    ['id', 'time', 'card', 'terminal', 'amount']
    """
    town = Town(seed, cards, cash_outs)
    for day in itertools.count(first_day) if days is None else range(first_day, first_day + days):
        payments = town.day(day, cash_out=cash_out_from is not None and day >= cash_out_from)
        yield from as_transactions(payments, seed, day, median_delay)


def as_transactions(payments: list[Payment], seed: int, day: int, median_delay: float | None) -> Iterator[Transaction]:
    """A day's payments as a producer would send them."""
    delays = np.random.default_rng([seed, 3, day]).lognormal(0, _DELAY_SIGMA, len(payments))
    for number, payment in enumerate(sorted(payments, key=lambda payment: payment.second)):
        reported_at = None
        if payment.fraud and median_delay:
            reported_at = timestamp(day, payment.second + round(median_delay * delays[number] * _DAY))
        yield Transaction(as_event(payment, day, number), payment.fraud, reported_at)


def as_event(payment: Payment, day: int, number: int) -> dict[str, Any]:
    """The fields of a day's payment, which is the day's `number`-th."""
    return {
        ID_FIELD: f"tx-{day:03d}-{number:05d}",
        TIME: timestamp(day, payment.second),
        CARD: f"card-{payment.card:05d}",
        TERMINAL: f"terminal-{payment.terminal:04d}",
        AMOUNT: round(max(payment.amount, 0.1), 2),
    }


def timestamp(day: int, second: int = 0) -> str:
    """A moment of the simulation, as its events write it."""
    return (START + timedelta(day, second)).isoformat().replace("+00:00", "Z")


class Town:
    """The simulated cards and terminals, whose habits last from day to day. Fraud grows with their number."""

    def __init__(self, seed: int, cards: int, cash_outs: float = 12) -> None:
        self._cash_outs = cash_outs
        random = np.random.default_rng([seed, 0])
        self._seed, self._cards, self._terminals, self._scale = seed, cards, cards, cards / 1_000
        self.usual = random.lognormal(np.log(28), 0.5, cards)
        self._pace = random.uniform(0.7, 3.1, cards)

    def day(self, day: int, cash_out: bool) -> list[Payment]:
        random = np.random.default_rng([self._seed, 1, day])
        payments = self.ordinary(random, self.compromised(day))
        for _ in range(random.poisson(0.7 * self._scale)):
            payments += self.card_test(random)
        for _ in range(random.poisson(1.2 * self._scale)):
            card = int(random.integers(self._cards))
            amounts = self.usual[card] * random.lognormal(np.log(7), 0.3, random.integers(3, 7))
            payments += self._episode(random, Fraud.STOLEN_CARD, card, amounts, _HOUR // 2)
        for _ in range(random.poisson(self._cash_outs * self._scale) if cash_out else 0):
            second, card, terminal = random.integers(
                (8 * _HOUR, 0, 0), (20 * _HOUR, self._cards, self._terminals)
            ).tolist()
            payments.append(Payment(second, card, terminal, random.uniform(99, 100), Fraud.CASH_OUT))
        return payments

    def card_test(self, random: np.random.Generator) -> list[Payment]:
        amounts, card = random.uniform(0.5, 3, random.integers(8, 16)), int(random.integers(self._cards))
        return self._episode(random, Fraud.CARD_TESTING, card, amounts, 20)

    def any_terminal(self, random: np.random.Generator) -> int:
        return int(random.integers(self._terminals))

    def compromised(self, day: int) -> set[int]:
        """One more terminal is compromised at even intervals, from before the first day."""
        rate = 0.15 * self._scale
        numbers = range(int(day * rate), int((day + _COMPROMISED_DAYS) * rate))
        return {int(np.random.default_rng([self._seed, 2, number]).integers(self._terminals)) for number in numbers}

    def ordinary(self, random: np.random.Generator, compromised: set[int]) -> list[Payment]:
        """One in ten is small, and one in twenty is soon followed by another, so neither is a sign by itself."""
        cards = np.repeat(np.arange(self._cards), random.poisson(self._pace))
        moments = random.normal(14 * _HOUR, 4 * _HOUR, len(cards))
        again = random.random(len(cards)) < 0.05
        cards = np.append(cards, cards[again])
        seconds = np.append(moments, moments[again] + random.exponential(600, again.sum())).astype(np.int64) % _DAY
        amounts = self.usual[cards] * random.lognormal(0, 0.4, len(cards))
        amounts = np.where(random.random(len(cards)) < 0.1, random.uniform(0.5, 6, len(cards)), amounts)
        terminals = random.integers(self._terminals, size=len(cards)).tolist()
        frauds = [Fraud.TERMINAL if terminal in compromised else None for terminal in terminals]
        return list(map(Payment, seconds.tolist(), cards.tolist(), terminals, amounts.tolist(), frauds))

    def _episode(
        self, random: np.random.Generator, fraud: Fraud, card: int, amounts: NDArray[np.float64], apart: int
    ) -> list[Payment]:
        """Payments on one card within the day, about `apart` seconds from each other."""
        offsets = random.integers(apart // 4, 2 * apart, len(amounts)).cumsum()
        seconds = random.integers(_DAY - offsets[-1]) + offsets
        return [
            Payment(second, card, self.any_terminal(random), amount, fraud)
            for second, amount in zip(seconds.tolist(), amounts.tolist(), strict=True)
        ]
