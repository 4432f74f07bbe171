"""Noticing that recent events lack a field of the model, or their id."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.messages.decoder import Decoded, Decoder
from stream_icp.inputs.names import nearest_key, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Schema

logger = logging.getLogger(__name__)

RECENT = 500
"""So many of the latest events are judged."""

_FEWEST = 50
_FEWEST_IF_NEVER_MISSING = 5
_OMITTED = 20
"""A field that history always had, and that is absent so often and never 0, looks like an omitted default."""


class AbsenceWatch:
    """Warns once of each field that goes absent. `usual_missing` holds the share of history that lacked each."""

    def __init__(self, schema: Schema, reading: ReadOptions, usual_missing: Mapping[str, float]) -> None:
        fields = [*schema.numeric, *schema.categorical]
        self._names = [field.name for field in fields] + ([schema.id_field] if schema.id_field else [])
        self._kinds: list[str] = [*(field.kind for field in fields), "id"][: len(self._names)]
        self._usual = np.array([usual_missing.get(name, 0.0) for name in self._names])
        self._decoder = Decoder(schema, reading, fast=False)
        self._batches: deque[NDArray[np.int64]] = deque()
        self._totals = np.zeros((3, len(self._names)), dtype=np.int64)
        self._absent: list[str] = []
        self._warned: set[int] = set()

    def update(self, values: Sequence[bytes | None], decoded: Decoded) -> list[str] | None:
        """Take in what `values` decoded to. Returns the absent fields if they are not those of the last call."""
        if not decoded.kept:
            return None
        self._count(decoded)
        seen, missing, zeros = self._totals
        enough = seen >= np.where(self._usual > 0, _FEWEST, _FEWEST_IF_NEVER_MISSING)
        # A field that history often lacked must have lost most of the values that it did have.
        mostly = enough & (seen - missing < seen * (1 - self._usual) / 2) & ((1 - self._usual) * seen >= 5)
        mostly &= (self._usual < 0.25) | ((1 - self._usual) * seen >= _FEWEST)
        omitted = (self._usual == 0) & (missing >= _OMITTED) & (missing < seen) & (zeros == 0)
        absent = []
        for at in np.flatnonzero(mostly | omitted).tolist():
            kind = self._kinds[at]
            if mostly[at] or kind == "boolean":
                absent.append(self._names[at])
            if at not in self._warned and (mostly[at] or kind in ("boolean", "number")):
                self._warned.add(at)
                self._warn(at, [values[index] for index in decoded.kept[-_FEWEST:]])
        self._warned = {at for at in self._warned if missing[at]}
        changed, self._absent = absent != self._absent, absent
        return absent if changed else None

    def _count(self, decoded: Decoded) -> None:
        numbers, categories = decoded.rows.numbers[-RECENT:], decoded.rows.categories[-RECENT:]
        counts = np.zeros_like(self._totals)
        counts[0] = len(numbers)
        others = [column.count(None) for column in (*categories.T.tolist(), decoded.ids[-RECENT:])]
        counts[1] = [*np.isnan(numbers).sum(axis=0), *others][: len(self._names)]
        counts[2, : numbers.shape[1]] = (numbers == 0).sum(axis=0)
        self._batches.append(counts)
        self._totals += counts
        while self._totals[0, 0] - self._batches[0][0, 0] >= RECENT:
            self._totals -= self._batches.popleft()

    def _warn(self, at: int, values: Sequence[bytes | None]) -> None:
        name, kind, (seen, missing, zeros) = self._names[at], self._kinds[at], self._totals[:, at]
        advice = ""
        if near := nearest_key(self._decoder.other_keys(values), name):
            advice = f" The nearest key seen is {quoted(near)}."
            if near.lower().endswith(f".{name.lower()}"):
                advice += f" If the event is wrapped, give --event-path {quoted(near[: -len(name) - 1])}."
        if kind in ("boolean", "number") and not zeros and missing < seen:
            zero = "false" if kind == "boolean" else "0"
            advice += (
                f" It is never {zero}: if its producer leaves that out, give --default {quoted(f'{name}={zero}')}."
            )
        what, effect = ("id", "no label can name them") if kind == "id" else ("field", "is scored as missing")
        logger.warning(
            "The %s %s is absent from %d of the last %d events, and %s.%s",
            *(what, quoted(name), missing, seen, effect, advice),
        )
