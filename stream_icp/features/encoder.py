"""From rows to the matrix that models see. This is a stored format: what a stored encoder computes never changes."""

import math
from collections import Counter
from functools import cached_property
from itertools import cycle
from typing import NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

LIMIT = 1e18
"""Numbers are clipped here, where their squares still fit a 32-bit float."""

_MAX_INDICATORS = 16
_MAX_VOCABULARY = 50_000
_DAY = 86_400

# A table, because a vectorised sine may round differently from one batch size to the next.
_CLOCK_FACE = np.array([[round(f(math.tau * m / 1440), 9) for f in (math.sin, math.cos)] for m in range(1440)])


class Quantity(msgspec.Struct, frozen=True):
    """How one number, boolean or timestamp is encoded."""

    name: str
    parts: tuple[str, ...]
    """Among `value`, `hour_sin`, `hour_cos`, `weekday` and `missing`."""
    fills: tuple[float, ...]
    """For each part, what a missing value gets."""


class Vocabulary(msgspec.Struct, frozen=True):
    """How one category is encoded: indicators for its commonest values and, if it has more, how common each is."""

    name: str
    words: tuple[str | None, ...]
    """Commonest first; `None` is a missing value."""
    counts: tuple[int, ...]
    indicators: int


class _Codebook(NamedTuple):
    """One code for each word of each vocabulary, and one for each vocabulary's unseen words."""

    indexes: list[dict[str | None, int]]
    unseen: list[int]
    indicator: NDArray[np.intp]
    """For each code, the column that it sets, or -1."""
    commonness: NDArray[np.float64]
    frequencies: list[tuple[int, int]]
    """The vocabularies that have a column for commonness, and that column."""


class Encoder(msgspec.Struct, frozen=True, dict=True):
    """Encodes each row on its own, without scaling."""

    quantities: tuple[Quantity, ...]
    vocabularies: tuple[Vocabulary, ...]

    @classmethod
    def fit(cls, schema: Schema, rows: Rows) -> Self:
        """Learn fill values and vocabularies from training rows, which must hold no calibration row."""
        return cls(
            tuple(
                _fit_quantity(field.name, rows.numbers[:, at], timestamp=field.kind == "timestamp")
                for at, field in enumerate(schema.numeric)
            ),
            tuple(_fit_vocabulary(field.name, rows.categories[:, at]) for at, field in enumerate(schema.categorical)),
        )

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of `transform`. Those of indicators quote a category."""
        return [field + suffix for field, suffix in self._columns]

    def transform(self, rows: Rows) -> NDArray[np.float64]:
        """A finite matrix with one row for each of `rows`."""
        matrix = np.zeros((len(rows), len(self._columns)))
        sources, derived, fills = self._plan
        numeric = matrix[:, : len(sources)]
        np.clip(rows.numbers[:, sources] if derived else rows.numbers, -LIMIT, LIMIT, out=numeric)
        missing = np.isnan(numeric)
        if derived:
            numeric[missing] = 0.0
        for column, part in derived:
            numeric[:, column] = _part(part, numeric[:, column])
        np.copyto(numeric, fills, where=missing)
        if self.vocabularies:
            book, words = self._codebook, rows.categories
            found = map(dict.get, cycle(book.indexes), words.ravel().tolist(), cycle(book.unseen))
            codes = np.fromiter(found, np.intp, words.size).reshape(words.shape)
            columns = book.indicator[codes]
            marked = np.nonzero(columns >= 0)
            matrix[marked[0], columns[marked]] = 1.0
            for at, column in book.frequencies:
                matrix[:, column] = book.commonness[codes[:, at]]
        return matrix

    def counts(self, rows: Rows) -> tuple[dict[str, int], dict[str, int]]:
        """For each field that has any: its missing values, and its categories that training never saw."""
        absent = np.isnan(rows.numbers)
        missing, unseen = {}, {}
        if absent.any():
            missing = {q.name: n for q, n in zip(self.quantities, absent.sum(axis=0).tolist(), strict=True) if n}
        for at, (vocabulary, index) in enumerate(zip(self.vocabularies, self._codebook.indexes, strict=True)):
            seen = Counter(rows.categories[:, at].tolist())
            if count := seen.pop(None, 0):
                missing[vocabulary.name] = count
            if count := sum(n for word, n in seen.items() if word not in index):
                unseen[vocabulary.name] = count
        return missing, unseen

    @cached_property
    def _columns(self) -> list[tuple[str, str]]:
        columns = [(q.name, "" if part == "value" else f" ({part})") for q in self.quantities for part in q.parts]
        for v in self.vocabularies:
            columns += [(v.name, " (missing)" if word is None else f"={word}") for word in v.words[: v.indicators]]
            columns += [(v.name, " (frequency)")] * (len(v.words) > v.indicators)
        return columns

    @cached_property
    def _plan(self) -> tuple[list[int], list[tuple[int, str]], NDArray[np.float64]]:
        """The source of each numeric column, the columns that are not plain values, and the fill of each."""
        parts = [(at, part) for at, quantity in enumerate(self.quantities) for part in quantity.parts]
        derived = [(column, part) for column, (_, part) in enumerate(parts) if part != "value"]
        return [at for at, _ in parts], derived, np.array([fill for q in self.quantities for fill in q.fills])

    @cached_property
    def _codebook(self) -> _Codebook:
        indexes, unseen, frequencies = [], [], []
        indicator: list[int] = []
        commonness: list[float] = []
        column = len(self._plan[0])
        for at, v in enumerate(self.vocabularies):
            indexes.append({word: code for code, word in enumerate(v.words, len(indicator))})
            indicator += [*range(column, column + v.indicators), *[-1] * (len(v.words) - v.indicators + 1)]
            unseen.append(len(indicator) - 1)
            # A training row has counted itself, so a value seen once is as rare (0) as one that a new event brings.
            commonness += [round(math.log(n), 9) for n in (*v.counts, 1)]
            column += v.indicators
            if len(v.words) > v.indicators:
                frequencies.append((at, column))
                column += 1
        return _Codebook(indexes, unseen, np.array(indicator, dtype=np.intp), np.array(commonness), frequencies)


def _part(part: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if part == "value":
        return values
    if part == "missing":
        return np.zeros(len(values))  # the fill makes it 1
    seconds = np.floor(values).astype(np.int64)
    if part == "weekday":
        return ((seconds // _DAY + 3) % 7).astype(np.float64)
    return _CLOCK_FACE[:, int(part == "hour_cos")].take(seconds % _DAY // 60)


def _fit_quantity(name: str, values: NDArray[np.float64], *, timestamp: bool) -> Quantity:
    present = np.clip(values[~np.isnan(values)], -LIMIT, LIMIT)
    fills = {}
    for part in ("hour_sin", "hour_cos", "weekday") if timestamp else ("value",):
        encoded = _part(part, present)
        if not timestamp or (len(encoded) and np.ptp(encoded)):
            fills[part] = float(np.quantile(encoded, 0.5, method="lower")) if len(encoded) else 0.0
    if len(present) < len(values) or not fills:
        fills["missing"] = 1.0
    return Quantity(name, tuple(fills), tuple(fills.values()))


def _fit_vocabulary(name: str, values: NDArray[np.object_]) -> Vocabulary:
    ranked = sorted(Counter(values.tolist()).items(), key=lambda item: (-item[1], item[0] or ""))[:_MAX_VOCABULARY]
    indicators = len(ranked)
    if indicators > _MAX_INDICATORS:
        indicators = sum(count >= max(2, len(values) / 200) for _, count in ranked[:_MAX_INDICATORS])
    return Vocabulary(name, tuple(word for word, _ in ranked), tuple(count for _, count in ranked), indicators)
