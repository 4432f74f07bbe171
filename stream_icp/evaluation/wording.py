"""Numbers and users' text as they stand in sentences and tables."""

from decimal import Decimal
from typing import NamedTuple, Self

from stream_icp.inputs.schema import Schema


class Note(NamedTuple):
    title: str
    text: str
    minor: bool = False
    """It changes nothing in the answer, so the terminal has it only under --verbose."""


class Words(NamedTuple):
    """What a report calls things: a fraud team's words for raw transactions, and else a statistician's."""

    event: str
    fraud: str
    a_fraud: str
    honest: str
    labels: str
    resampled: str
    """The unit of an interval."""

    @classmethod
    def of(cls, schema: Schema) -> Self:
        if schema.entities is None:
            return cls("event", "outlier", "an outlier", "inlier", "labels", "event")
        return cls("payment", "fraud", "fraud", "honest payment", "chargebacks", schema.entities.entity or "payment")


def percent(share: float | None) -> str:
    """Format a share so that rounding never turns a few into none, or most into all.

    >>> [percent(share) for share in (None, 0, 0.0017, 0.0186, 0.1, 0.756, 0.998, 1)]
    ['n/a', '0%', '0.17%', '1.9%', '10%', '76%', '>99%', '100%']
    """
    if share is None:
        return "n/a"
    if 0.995 <= share < 1:
        return ">99%"
    return f"{100 * share:.0f}%" if share >= 0.0995 else f"{decimal(100 * share)}%"


def decimal(value: float) -> str:
    """Two significant digits, without an exponent.

    >>> decimal(1 / 11_772), decimal(0.5), decimal(1)
    ('0.000085', '0.5', '1')
    """
    return f"{Decimal(f'{value:.2g}'):f}"


def money(amount: float) -> str:
    """A sum, in the unit of the amounts. Only a small one shows its cents.

    >>> money(12_345.6), money(99.5), money(0)
    ('12,346', '99.50', '0')
    """
    return f"{amount:,.0f}" if amount >= 100 or not amount else f"{amount:.2f}"


def pace(cases: float | None) -> str:
    """A number of cases a day.

    >>> pace(1234.5), pace(12.34), pace(0.0456), pace(None)
    ('1,234', '12.3', '0.046', 'n/a')
    """
    if cases is None:
        return "n/a"
    return f"{cases:,.0f}" if cases >= 100 else f"{cases:.1f}" if cases >= 1 else decimal(cases)


def visible(text: str, limit: int | None = None) -> str:
    r"""Spell out control and direction characters, which would act on a terminal or a page, and cut long text.

    >>> print(visible("a\x1b[2Jb"), visible("abcdef", 4))
    a\x1b[2Jb abc…
    """
    if limit is not None and len(text) > limit:
        text = text[: limit - 1] + "…"
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
