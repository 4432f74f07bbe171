"""Put events in the order in which they should be reviewed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.conformal.arrays import Floats
from stream_icp.features.entities import amount_reader
from stream_icp.features.keys import Keys
from stream_icp.inputs.rows import Rows
from stream_icp.screening.settings import Priority
from stream_icp.store.version import Version

_LEAST_AMOUNT = 0.01
"""As a share of the usual amount. Payments of nothing, by which cards are tested, would otherwise all tie."""


def usual_amount(amounts: Floats) -> float:
    sizes = np.abs(amounts)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0


def money_weights(amounts: Floats, usual: float) -> Floats:
    """What each event counts for by money. One without an amount counts as one of the `usual` amount."""
    sizes: Floats = np.nan_to_num(np.abs(amounts), nan=usual)
    return sizes.clip(_LEAST_AMOUNT * usual, 1e100)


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

    def take(self, indices: NDArray[np.intp]) -> "Ranked":
        return Ranked._make(column[indices] for column in self)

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
            self._usual = usual_amount(self._amounts(version.calibration_rows))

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
        weights, entities = np.ones(len(p_values)), np.zeros(len(p_values), np.uint64)
        if self._amounts:
            weights = money_weights(self._amounts(rows), self._usual)
        if times is None:
            times = np.full(len(p_values), np.nan)
        elif self._has_entity and keys is not None:
            entities = np.where(np.isnan(times), entities, keys[:, 0])
        return Ranked(p_values, weights / untied, weights, times, entities)
