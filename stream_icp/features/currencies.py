"""Notice amounts in several currencies, which can be neither summed nor ranked."""

from collections.abc import Collection, Iterable

from stream_icp.features.entities import model_schema
from stream_icp.inputs.names import name_words, quoted
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

MOST_CURRENCIES = 200

_NAMES = {"currency", "ccy", "curr"}
_CODES = """
aed ars aud bgn brl cad chf clp cny cop czk dkk egp eur gbp hkd huf idr ils inr isk jpy kes krw mxn myr ngn nok nzd pen
php pkr pln ron rub sar sek sgd thb try twd uah usd vnd zar
"""
_COMMON = frozenset(_CODES.split())
"""ISO 4217 codes. A column that holds mostly these is one of currencies, whatever its name."""


def currency_column(amount: str | None, columns: Iterable[tuple[str, Collection[str]]]) -> str | None:
    """The column that names several currencies, given the different values of each, in small letters.

    An amount that is named after one currency has been converted.

    >>> columns = [("country", {"usa", "gbr"}), ("unit", {"usd", "gbp"})]
    >>> currency_column("amount", columns), currency_column("amount_usd", columns)
    ('unit', None)
    >>> currency_column("amount", [("recurring", {"0", "1"}), ("currencyCode", {"840", "978"})])
    'currencyCode'
    """
    if amount is None or _COMMON.intersection(name_words(amount)):
        return None
    for name, values in columns:
        is_named_so = "currency" in name.lower() or not _NAMES.isdisjoint(name_words(name))
        codes = _COMMON.intersection(values)
        is_a_switch = all(value in ("0", "1", "true", "false", "yes", "no", "y", "n") for value in values)
        if 1 < len(values) <= MOST_CURRENCIES and not is_a_switch and (is_named_so or 2 * len(codes) > len(values)):
            return name
    return None


def stored_currency_column(schema: Schema, rows: Rows) -> str | None:
    """That which `fit` found. A version of an earlier release shows it only by the categories of some of its rows."""
    names = (field.name for field in model_schema(schema).categorical)
    values = (set(column) - {None} for column in rows.categories.T.tolist())
    amount = schema.entities.amount if schema.entities else None
    return schema.currency_column or currency_column(amount, zip(names, values, strict=True))


def currency_warning(column: str) -> str:
    return (
        f"The column {quoted(column)} names several currencies. Unless the amounts are converted already, sums of "
        "money and --priority money mix them, and mean little. Give --amount a column in one currency."
    )
