"""Simulated payments that change a month after deployment, for an innocent reason or through fraud."""

from collections.abc import Iterator
from enum import StrEnum

import numpy as np

from stream_icp.demo.payments import CARD, Payment, Town, as_transactions
from stream_icp.demo.simulation import Transaction

HISTORY_DAYS, STREAM_DAYS, CHANGE_DAY = 91, 182, 91 + 28
CARDS = 1_000
MEDIAN_DELAY = 7.0
_ROLLOUT_DAYS, _BUSY_DAYS = 7, 30
_CARD_TESTS = 60
_COUNTRIES = ("DE", "DE", "DE", "FR", "NL")


class Scenario(StrEnum):
    NO_CHANGE = "no change"
    ROLLOUT = "app rollout"
    PRICES = "prices up by a fifth"
    COUNTRY = "new country"
    DOUBLING = "traffic doubles for a month"
    PATTERN = "new pattern of fraud"
    ATTACK = "a day of card testing"


def simulate(scenario: Scenario, seed: int, days: range) -> Iterator[Transaction]:
    """Until the change, every scenario has the same payments. Fraud has nothing to do with the app or the country."""
    home, abroad = Town(seed, CARDS), Town(seed + 1_000, CARDS // 4)
    for day in days:
        random, since = np.random.default_rng([seed, 4, day]), day - CHANGE_DAY
        changed = scenario if since >= 0 else Scenario.NO_CHANGE
        payments = home.day(day, cash_out=changed is Scenario.PATTERN)
        if changed is Scenario.PRICES:
            payments = [each._replace(amount=1.2 * each.amount) for each in payments]
        elif changed is Scenario.COUNTRY:
            payments += map(_abroad, abroad.day(day, cash_out=False))
        elif changed is Scenario.DOUBLING and since < _BUSY_DAYS:
            payments += home.ordinary(random, home.compromised(day))
        elif changed is Scenario.ATTACK and since == 0:
            payments += [each for _ in range(_CARD_TESTS) for each in home.card_test(random)]
        new_app = 0.05 + 0.75 * min((since + 1) / _ROLLOUT_DAYS, 1) if changed is Scenario.ROLLOUT else 0.05
        apps = np.where(random.random(len(payments)) < new_app, "v2", "v1").tolist()
        for each, app in zip(as_transactions(payments, seed, day, MEDIAN_DELAY), apps, strict=True):
            card = int(each.event[CARD].removeprefix("card-"))
            each.event.update(app=app, country="PT" if card >= CARDS else _COUNTRIES[card % len(_COUNTRIES)])
            yield each


def _abroad(payment: Payment) -> Payment:
    return payment._replace(card=payment.card + CARDS, terminal=payment.terminal + CARDS)
