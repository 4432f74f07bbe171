"""Simulated bank transfers, in which victims are talked into paying a mule whom they have never paid before."""

import numpy as np
import polars as pl

_DAY = 86_400
_START = 1_735_689_600
_ACCOUNTS, _DAYS = 2_000, 120
_BUSINESSES, _PEOPLE = 1_500, 200_000
_NEW_PAYEE = 0.12
_VICTIMS_PER_MULE, _MULES = 3, 300
_CHANNELS = ("app", "web", "phone")
_COUNTRIES = ("home", "near", "far")

Transfer = tuple[float, int, int, float, str, str, int]


def transfers(seed: int = 0) -> pl.DataFrame:
    """About 150,000 transfers in time order, 0.8% of them scams."""
    random = np.random.default_rng(seed)
    usual_amounts = random.lognormal(4, 0.6, _ACCOUNTS)
    channels = random.dirichlet((1.5, 0.5, 0.05), _ACCOUNTS)
    countries = random.choice(_COUNTRIES, _BUSINESSES + _PEOPLE, p=(0.93, 0.05, 0.02))
    rows: list[Transfer] = []
    for account in range(_ACCOUNTS):
        for day, payee, factor in _ordinary(random):
            channel = _CHANNELS[np.searchsorted(channels[account].cumsum()[:-1], random.random())]
            rows.append((day, account, payee, usual_amounts[account] * factor, channel, countries[payee], 0))
    for mule in _BUSINESSES + random.choice(_PEOPLE, _MULES, replace=False):
        opened, country = random.uniform(-10, _DAYS), random.choice(_COUNTRIES, p=(0.7, 0.15, 0.15))
        for victim in random.choice(_ACCOUNTS, 1 + random.poisson(_VICTIMS_PER_MULE - 1)):
            day = np.floor(opened + random.exponential(5)) + _time_of_day(random)
            channel = random.choice(_CHANNELS, p=0.7 * channels[victim] + 0.3 * np.array([0.2, 0.7, 0.1]))
            for _ in range(random.geometric(0.75)):
                rows.append(
                    (day, victim, mule, usual_amounts[victim] * random.lognormal(2.3, 0.7), channel, country, 1)
                )
                day += random.exponential(0.1)
    columns = ["day", "card", "payee", "amount", "channel", "country", "is_fraud"]
    table = pl.DataFrame(rows, columns, orient="row").filter(pl.col("day").is_between(0, _DAYS)).sort("day")
    return table.with_columns(
        id=pl.int_range(pl.len()),
        time=pl.from_epoch((_START + pl.col("day") * _DAY).cast(pl.Int64)),
        amount=pl.col("amount").round(2),
    ).drop("day")


def _ordinary(random: np.random.Generator) -> list[tuple[float, int, float]]:
    """One account's transfers: the day, the payee, and the amount over the account's usual one."""

    def new_payee() -> tuple[int, float]:
        business = int(_BUSINESSES ** random.random()) - 1  # a few are paid by everybody
        return business if random.random() < 0.5 else _BUSINESSES + int(random.integers(_PEOPLE)), random.lognormal(
            0, 1
        )

    known, result = [new_payee() for _ in range(random.integers(3, 9))], []
    for day in np.sort(random.integers(_DAYS, size=random.poisson(_DAYS * random.lognormal(-0.6, 0.5)))):
        if random.random() < _NEW_PAYEE:
            payee, factor = new_payee()
            if random.random() < 0.2:
                known.append((payee, factor))
        else:
            payee, factor = known[int(len(known) * random.random() ** 2)]
        result.append((day + _time_of_day(random), payee, factor * random.lognormal(0, 0.25)))
    return result


def _time_of_day(random: np.random.Generator) -> float:
    return random.normal(14, 4) % 24 / 24
