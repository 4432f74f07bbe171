"""Spotting columns that would make all later traffic look unusual: customers, terminals and clocks."""

import re
import shlex
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.inputs.files.study import ColumnSample
from stream_icp.inputs.names import quoted
from stream_icp.inputs.schema import Field

ENTITY = "looks like a card or customer, and each new one would look unusual; see --entity, or keep it with --category"
PLACE = "looks like a terminal or device, and each new one would look unusual; see --watch, or keep it with --category"
CLOCK = "only counts time, so later events would all look unusual"

_WHO = re.compile(
    r"(?:(?:credit|debit|from|to|src|source|dest|destination|origin|orig|masked|hashed|primary|bank|name|id)_?)*"
    r"(?:card|cc|pan|cardholder|customer|cust|client|user|account|acct|acc|iban|member|payer|sender|buyer|shopper"
    r"|wallet|email|phone|msisdn|ssn|orig)"
)
_WHERE = re.compile(r"terminal|term|tid|device|atm|pos|ip|payee|receiver|recipient|beneficiary|(?:name_?)?dest")
_SHOP = re.compile(r"merchant|mid|shop|store|seller|vendor")
_NAMING = r"(?:_?(?:id|uuid|key|no|nr|num|number|hash|token|ref|name|address|fingerprint|holder|[0-9]))*"
_ALSO_QUANTITIES = {"term", "pos", "acc", "cc", "pan", "atm", "wallet", "orig", "dest"}
_CODES = {"zip", "zipcode", "postcode", "postal", "mcc", "bin", "code", "sku", "product", "item", "version", "model"}
_TOKEN = r"^(?:\D{1,12}\d{2,}|[0-9a-f-]{8,}|[\d *x-]{13,23}|\S+@\S+)$"
_CLOCKS = {"step", "steps", "tick", "timestep", "time", "timestamp", "ts", "epoch", "lsn", "offset", "seq", "sequence"}
_UNITS = {"t", "dt", "elapsed", "counter", "period", "date"} | {
    unit + plural for unit in ("second", "minute", "hour", "day", "week", "month") for plural in ("", "s")
}

_MANY = 20
"""A column with no more values than this is a set of kinds, whatever its name."""
_MANY_UNNAMED = 100


def spot_roles(studies: Mapping[Field, ColumnSample], stated: Sequence[Field]) -> tuple[dict[str, str], list[str]]:
    """Why some fields should be left out, by name, and notes on them. The user has said what those `stated` are."""
    free = {field: study for field, study in studies.items() if field not in stated}
    times = [study.numbers(field) for field, study in studies.items() if field.kind == "timestamp"]
    reasons = {field.name: role for field, study in free.items() if (role := _identifies(field, study))}
    owners = [study for field, study in studies.items() if _identifies(field, study) == ENTITY]
    notes = []
    for field, study in free.items():
        if field.name in reasons:
            continue
        if field.kind == "category" and (owner := next((each for each in owners if _follows(study, each)), None)):
            reasons[field.name] = f"tells one {quoted(owner.name)} from another; keep it with --category"
        elif field.kind == "number" and not study.is_amount:
            values = study.numbers(field)
            if _counts_time(study, values, times):
                reasons[field.name] = CLOCK
                notes.append(f"Column {quoted(field.name)} only rises, like a clock or a counter, so it is left out.")
            elif len(np.unique(values)) >= _MANY_UNNAMED and (np.diff(values[~np.isnan(values)]) >= 0).all():
                notes.append(
                    f"Column {quoted(field.name)} only rises, like a clock or a counter. If it is one, later events "
                    "will all look unusual: leave it out with --ignore."
                )
    return reasons, notes


def suggestion(studies: Mapping[Field, ColumnSample], reasons: Mapping[str, str]) -> list[str]:
    """A note with the flags that put the columns of customers and terminals to use, if there are any."""
    entity = [name for name, reason in reasons.items() if reason == ENTITY][:1]
    watch = [name for name, reason in reasons.items() if reason == PLACE]
    if not entity and not watch:
        return []
    watch += [
        field.name for field, study in studies.items() if _is_named(field, study, _SHOP) and study.variety > _MANY
    ]
    # Of several times, such as a purchase's and a birth's, the event's own has the most different values.
    clocks = [study for field, study in studies.items() if field.kind == "timestamp"]
    time = shlex.quote(max(clocks, key=lambda study: study.variety).name) if clocks else "COL"
    amount = [field.name for field in studies if field.kind == "number" and re.search("(?i)amount|amt", field.name)]
    named = {"entity": entity, "amount": amount[: len(entity)], "watch": watch}
    flags = " ".join(f"--{flag} {shlex.quote(name)}" for flag, names in named.items() for name in names)
    return [f"To judge each event against what came before it, fit with --time {time} {flags}"]


def _is_named(field: Field, study: ColumnSample, noun: re.Pattern[str]) -> bool:
    """Whether the name ends in the noun, or in the noun and a word such as `id`: `card_no`, but not `card_type`."""
    whole = re.compile(f"(?:{noun.pattern}){_NAMING}")
    if field.kind == "number" and len(study.words) == 1 and study.words[0] in _ALSO_QUANTITIES:
        return False
    starts = range(len(study.words) if field.kind == "category" or study.is_numbered else 1)
    return any(whole.fullmatch("_".join(study.words[start:])) for start in starts)


def _identifies(field: Field, study: ColumnSample) -> str | None:
    if field.kind not in ("category", "number") or study.is_amount:
        return None
    role = ENTITY if _is_named(field, study, _WHO) else PLACE if _is_named(field, study, _WHERE) else None
    if field.kind == "number":
        values = study.numbers(field)
        values = values[~np.isnan(values)]
        if (values != np.floor(values)).any() or not len(values) or values.min() < 0:
            return None
        if role is None:
            long = values.min() >= 1e12 and values.max() < 1e19
            return ENTITY if long and _MANY < study.variety < len(values) / 2 else None
    if role is not None:
        return role if study.variety > _MANY else None
    if _is_named(field, study, _SHOP) or not _CODES.isdisjoint(study.words) or study.variety < _MANY_UNNAMED:
        return None
    counts = study.spellings.drop_nulls().value_counts(name="rows")
    tokens = counts.to_series().str.contains(_TOKEN).sum() > 0.9 * len(counts)
    return ENTITY if tokens and counts["rows"].to_numpy().max() < 0.05 * len(study.rows) else None


def _follows(study: ColumnSample, owner: ColumnSample) -> bool:
    """Whether a column, such as a street or a surname, is fixed for each customer and shared by few."""
    if study.variety <= max(_MANY, owner.variety / 4) or 2 * owner.variety > len(owner.rows):
        return False
    pairs = pl.DataFrame({"owner": owner.spellings, "value": study.spellings}).drop_nulls().n_unique()
    return pairs <= 1.05 * owner.variety


def _counts_time(study: ColumnSample, values: NDArray[np.float64], times: list[NDArray[np.float64]]) -> bool:
    """Whether a number keeps pace with the rows or with a timestamp. A measurement that sorts a file rises unevenly."""
    if len(values) < 2 * _MANY:
        return False
    named = not _CLOCKS.isdisjoint(study.words) or not _UNITS.isdisjoint(study.words)
    whole = np.array_equal(values, np.floor(values), equal_nan=True)
    clocks = [np.arange(len(values), dtype=np.float64)] * (named or whole) + times
    if any(_correlation(values, clock) > (0.8 if named else 0.99) for clock in clocks):
        return study.variety >= (5 if named else _MANY)
    # Shuffled rows show no order, so there the name alone must tell.
    return "".join(study.words) in _CLOCKS - {"steps", "offset", "time"} and whole and study.variety > 24


def _correlation(a: NDArray[np.float64], b: NDArray[np.float64]) -> float:
    both = np.isfinite(a) & np.isfinite(b)
    a, b = np.clip(a[both], -1e100, 1e100), b[both]
    if len(a) < _MANY:
        return 0.0
    a, b = a - a.mean(), b - b.mean()
    return abs(float(a @ b)) / (float(np.linalg.norm(a) * np.linalg.norm(b)) or 1.0)
