"""How soon a broken feed is named, and whether honest change is ever taken for one, on simulated payments.

    python -m benchmarks.feed

The exit code is 1 if a fault is missed, blamed on another field or outlasts its mending, or if honest change is blamed.
"""

import logging
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_icp.alarms.feed.watch import FeedWatch
from stream_icp.conformal.arrays import Floats
from stream_icp.features.entities import enrich_history
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Entities, Field, Schema

DAY = 86_400.0
START = 1_700_006_400.0
HISTORY_DAYS, DAILY = 12, 800
SCHEMA = Schema(
    (Field("amount", "number"), Field("time", "timestamp"), Field("hour", "number"), Field("card", "category")),
    entities=Entities(time="time", entity="card", amount="amount", salt="feed", horizon=7 * DAY),
)
BATCH = 50


@dataclass(frozen=True)
class Payments:
    """Simulated payments as columns, so that a fault can replace one."""

    amount: Floats
    time: Floats
    card: NDArray[Any]

    def __add__(self, other: "Payments") -> "Payments":
        return Payments(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))

    def take(self, chosen: Any) -> Self:
        return type(self)(self.amount[chosen], self.time[chosen], self.card[chosen])

    def in_order(self) -> Self:
        return self.take(np.argsort(self.time))


class Firm:
    """Customers who pay less often, and less, at night. `once` of their payments are by cards that never return."""

    def __init__(self, seed: int, cards: int = 600, once: float = 0.05) -> None:
        self.random, self.cards, self.once = np.random.default_rng(seed), cards, once
        self.history = self.days(0, HISTORY_DAYS)

    def days(self, first: float, count: float, daily: int = DAILY, once: float | None = None) -> Payments:
        size, random = int(count * daily), self.random
        times = np.sort(random.uniform(first, first + count, size))
        times += 0.12 * np.sin(math.tau * times)
        amounts = random.lognormal(3.5 - 0.2 * np.cos(math.tau * times), 1.0)
        one_off = random.random(size) < (self.once if once is None else once)
        cards = np.where(one_off, random.integers(10**6, 10**15, size), random.integers(self.cards, size=size))
        return Payments(amounts.round(2), (START + times * DAY).round(), cards.astype(str).astype(object))

    def watch(self, stream: Payments) -> tuple[FeedWatch, Rows]:
        reference, rows = self.rows(stream)
        return FeedWatch(reference, SCHEMA, thinning=2), rows

    def rows(self, stream: Payments) -> tuple[Rows, Rows]:
        """The second half of history, and the stream, as models see them."""
        every = self.history + stream
        numbers = np.column_stack([every.amount, every.time, every.time % DAY / 3600])
        rows = enrich_history(SCHEMA, Rows(numbers, every.card[:, None]), np.zeros(len(numbers), np.bool_))[0].rows
        end = len(self.history.time)
        return rows.take(slice(end // 2, end)), rows.take(slice(end, None))


FAULTS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "cents for units": ("amount", lambda amounts: (amounts * 100).round()),
    "units for cents": ("amount", lambda amounts: amounts / 100),
    "thousandths": ("amount", lambda amounts: amounts * 1000),
    "yen for dollars": ("amount", lambda amounts: (amounts * 157).round()),
    "negated": ("amount", np.negative),
    "negated cents": ("amount", lambda amounts: amounts * -100),
    "whole amounts": ("amount", np.floor),
    "dates only": ("time", lambda times: times // DAY * DAY),
    "whole minutes": ("time", lambda times: times // 60 * 60),
    "milliseconds for seconds": ("time", lambda times: times * 1000),
    "padded ids": ("card", lambda cards: "000" + cards),
}
"""The field of each fault, and what the producer does to it."""


def _card_testing(firm: Firm, daily: int, days: float) -> Payments:
    attack = firm.days(HISTORY_DAYS + 1, days, daily, once=1.0)
    attack = replace(attack, amount=firm.random.uniform(0.5, 3, len(attack.time)).round(2))
    return (firm.days(HISTORY_DAYS, 3) + attack).in_order()


def _dearer(payments: Payments) -> Payments:
    return replace(payments, amount=(payments.amount * 1.2).round(2))


HONEST: dict[str, Callable[[Firm], Payments]] = {
    "no change": lambda firm: firm.days(HISTORY_DAYS, 8),
    "prices up by a fifth": lambda firm: _dearer(firm.days(HISTORY_DAYS, 8)),
    "half of the cards are new": lambda firm: firm.days(HISTORY_DAYS, 4, 2 * DAILY, once=(1 + firm.once) / 2),
    "twice the traffic": lambda firm: firm.days(HISTORY_DAYS, 4, 2 * DAILY),
    "200 events a second": lambda firm: firm.days(HISTORY_DAYS, 30 / DAY, int(200 * DAY)),
    "a quiet week": lambda firm: firm.days(HISTORY_DAYS, 7, DAILY // 8),
    "a start after 60 days": lambda firm: firm.days(HISTORY_DAYS + 60, 3),
    "a day of card testing": lambda firm: _card_testing(firm, 4 * DAILY, 1),
    "a burst of card testing": lambda firm: _card_testing(firm, 500 * DAILY, 0.005),
}
FIRMS: dict[str, dict[str, Any]] = {"usual": {}, "few cards": {"cards": 120}, "most cards are seen once": {"once": 0.7}}


def verdicts(watch: FeedWatch, rows: Rows) -> list[list[str]]:
    """The broken fields after each batch."""
    found = []
    for start in range(0, len(rows), BATCH):
        watch.update(rows.take(slice(start, start + BATCH)))
        found.append(list(watch.faults))
    return found


def delays(fault: str, firm: Firm) -> tuple[float, float]:
    """The events until a fault of 2,000 events is named, and until it clears; infinite if anything else is said."""
    field, spoil = FAULTS[fault]
    stream = firm.days(HISTORY_DAYS, 5)
    begin = BATCH * int(firm.random.integers(4, 20))
    end = begin + 2000
    values = getattr(stream, field).copy()
    values[begin:end] = spoil(values[begin:end])
    named = verdicts(*firm.watch(replace(stream, **{field: values})))
    raised = [at * BATCH + BATCH for at, fields in enumerate(named) if fields]
    without_a_pause = raised and len(raised) == (raised[-1] - raised[0]) // BATCH + 1
    if not without_a_pause or raised[0] <= begin or raised[-1] < end or any(set(each) - {field} for each in named):
        return math.inf, math.inf
    return raised[0] - begin, raised[-1] + BATCH - end


def main(runs: int = 20) -> int:
    logging.disable()
    met = True
    print("| fault | events until it is named: median, most | most events until it clears |\n|---|---|---|")
    for fault in FAULTS:
        named, cleared = np.array([delays(fault, Firm(seed)) for seed in range(runs)]).T
        print(f"| {fault} | {np.median(named):,.0f}, {named.max():,.0f} | {cleared.max():,.0f} |", flush=True)
        met &= bool(named.max() <= 600 and cleared.max() <= 600)
    print("\n| honest change | streams in which a field was blamed |\n|---|---|")
    for change, stream in HONEST.items():
        firms = [Firm(seed, **traits) for seed in range(runs // 2) for traits in FIRMS.values()]
        blamed = sum(any(verdicts(*firm.watch(stream(firm)))) for firm in firms)
        print(f"| {change} | {blamed} of {len(firms)} |", flush=True)
        met &= not blamed
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
