"""Put events in the order in which they should be reviewed."""

from typing import NamedTuple

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.features.entities import amount_reader
from stream_icp.features.keys import Keys
from stream_icp.inputs.rows import Rows
from stream_icp.screening.settings import Priority
from stream_icp.store.version import Version

LEAST_AMOUNT = 0.01
"""As a share of the usual amount. Payments of nothing, by which cards are tested, would otherwise all tie."""


class Ranked(NamedTuple):
    """All that `online` reads of some events."""

    p_values: Floats
    priorities: Floats
    weights: Floats
    """Each priority is this weight over a p-value that has no ties."""
    times: Floats
    """NaN where there is none."""
    entities: Keys
    """0 where there is none, or no time."""

    def part(self, start: int, stop: int) -> "Ranked":
        return Ranked._make(column[start:stop] for column in self)


class Ranking:
    """One version's priorities: 1 / p-value by suspicion, and amount / p-value by money."""

    def __init__(self, version: Version, priority: Priority) -> None:
        schema = version.pipeline.schema
        self._model = version.pipeline.model
        self._has_entity = bool(schema.entities and schema.entities.entity)
        self._amounts = amount_reader(schema) if priority == "money" else None
        if self._amounts:
            amounts = np.abs(self._amounts(version.calibration_rows))
            self._usual = float(np.median(amounts[amounts > 0])) if (amounts > 0).any() else 1.0

    def of_scores(
        self, scores: Floats, rows: Rows, times: Floats | None, keys: Keys | None, largest: float = 1.0
    ) -> Ranked:
        """Ties are broken only among p-values up to the `largest` that could be flagged."""
        p_values, untied = scores[:, 0], scores[:, 0].copy()
        chosen = p_values <= max(largest, 1 / (self._model.calibration_size + 1))
        untied[chosen] = self._model.untied_p_values(scores[chosen])
        if self._amounts:  # which break most ties themselves, and must not be outweighed by an extreme score
            untied = p_values * (untied / p_values) ** 0.001
        return self.of_p_values(p_values, untied, rows, times, keys)

    def of_p_values(
        self, p_values: Floats, untied: Floats, rows: Rows, times: Floats | None, keys: Keys | None
    ) -> Ranked:
        """An event without an amount counts as one of the usual amount."""
        weights, entities = np.ones(len(p_values)), np.zeros(len(p_values), np.uint64)
        if self._amounts:
            amounts = np.nan_to_num(np.abs(self._amounts(rows)), nan=self._usual)
            weights = np.clip(amounts, LEAST_AMOUNT * self._usual, 1e100)
        if times is None:
            times = np.full(len(p_values), np.nan)
        elif self._has_entity and keys is not None:
            entities = np.where(np.isnan(times), entities, keys[:, 0])
        return Ranked(p_values, weights / untied, weights, times, entities)
