"""Which fields have moved away from the calibration inliers. This explains a drift alarm and never raises one."""

import logging
from collections import Counter
from collections.abc import Mapping
from time import monotonic

import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

PERIOD = 500
SAMPLE = 125
"""Only the first SAMPLE events of each PERIOD are looked at, which keeps wide schemas cheap."""
TOLERANCE = 0.05
"""The share of events that may change bin, as outliers do, before a field has moved."""
_QUANTILES = (0.15, 0.5, 0.85)
_BINS = 2 * len(_QUANTILES) + 2
_FEWEST_IN_CATEGORY = 5
_MOST_REFERENCE_ROWS = 10_000
"""More would stall the stream when a version is adopted, and add little."""


class FieldWatch:
    """Sorts each field's values into a few bins, and follows how far their shares are from the reference's.

    The distance is total variation: the share of events that would have to change bin. One of river's ADWIN
    detectors for each field finds where that distance last changed, and gives its mean since then. Timestamps are
    left out, since a clock always moves.
    """

    def __init__(self, reference: Rows, schema: Schema) -> None:
        from river.drift import ADWIN  # Slow to import, and only a worker needs it.

        if len(reference) > _MOST_REFERENCE_ROWS:
            reference = reference.take(np.random.default_rng(0).choice(len(reference), _MOST_REFERENCE_ROWS, False))
        self._columns = [index for index, field in enumerate(schema.numeric) if field.kind != "timestamp"]
        self._names = [schema.numeric[index].name for index in self._columns] + [f.name for f in schema.categorical]
        self._edges = np.zeros((_BINS - 1, len(self._columns), 1))
        for place, column in enumerate(self._columns):
            self._edges[:, place, 0] = _edges(reference.numbers[:, column])
        self._words = [_common_words(column) for column in reference.categories.T.tolist()]

        self._expected = self._shares(reference, 1)[:, 0]
        self._reference_size = len(reference)
        # A sample's share in a bin is off by sqrt(2 / pi) standard errors on average, even when nothing has moved.
        errors = np.sqrt(self._expected * (1 - self._expected) * (1 / SAMPLE + 1 / len(reference)))
        self._floor = TOLERANCE + np.sqrt(2 / np.pi) * errors.sum(axis=1) / 2

        self._detectors = [ADWIN(clock=1, min_window_length=1, grace_period=1) for _ in self._names]
        self._moved = np.zeros(len(self._names), dtype=np.bool_)
        self._sampled: list[Rows] = []
        self._position = 0
        self.moved: Mapping[str, bool] = dict.fromkeys(self._names, False)
        self._logged, self._throttle = self.moved, Throttle()

    def update(self, rows: Rows) -> None:
        """Take the next events, and bring `moved` up to date."""
        for start in range(-self._position, len(rows), PERIOD):
            if start + SAMPLE > 0:
                self._sampled.append(rows.take(slice(max(start, 0), start + SAMPLE)))
        self._position = (self._position + len(rows)) % PERIOD
        if samples := sum(map(len, self._sampled)) // SAMPLE:
            sampled = Rows.concat(self._sampled)
            self._sampled = [sampled.take(slice(samples * SAMPLE, None))]
            self._measure(self._shares(sampled.take(slice(samples * SAMPLE)), samples))
            self._judge()

    def _shares(self, rows: Rows, samples: int) -> NDArray[np.float64]:
        """By field, sample and bin. The last bin is for missing numbers, or for categories without a bin."""
        numeric, size = len(self._columns), len(rows) // samples
        counts = np.zeros((len(self._names), samples, _BINS))
        below = np.ascontiguousarray(rows.numbers.T[self._columns]) <= self._edges
        by_sample = below.view(np.uint8).reshape(_BINS - 1, numeric, samples, size)
        up_to_edge = by_sample.sum(axis=3, dtype=np.min_scalar_type(size)).transpose(1, 2, 0)
        counts[:numeric, :, :-1] = up_to_edge
        counts[:numeric, :, 1:-1] -= up_to_edge[:, :, :-1]
        for place, (words, column) in enumerate(zip(self._words, rows.categories.T, strict=True), numeric):
            for sample, values in enumerate(column.reshape(samples, size).tolist()):
                seen = Counter(values)
                counts[place, sample, : len(words)] = [seen[word] for word in words]
        counts[:, :, -1] = size - counts.sum(axis=2)
        return counts / size

    def _measure(self, shares: NDArray[np.float64]) -> None:
        distances = np.abs(shares - self._expected[:, None]).sum(axis=2) / 2
        # In per cent, because ADWIN's bound has an absolute term that would hide changes on a scale of 0 to 1.
        for detector, percents in zip(self._detectors, (100 * distances).tolist(), strict=True):
            for percent in percents:
                detector.update(percent)

    def _judge(self) -> None:
        means = np.array([detector.estimation for detector in self._detectors]) / 100
        samples = np.array([detector.width for detector in self._detectors])
        # A distance's standard deviation is about 0.3 / sqrt(events). A field enters six of them above the floor,
        # as there are many fields and many looks, and leaves at the floor.
        margin = 1.8 * np.sqrt(1 / (SAMPLE * samples) + 1 / self._reference_size)
        self._moved = means > self._floor + margin * ~self._moved
        self.moved = dict(zip(self._names, self._moved.tolist(), strict=True))
        if self.moved != self._logged and self._throttle.admits(monotonic()):
            self._logged = self.moved
            names = ", ".join(repr(name) for name, has_moved in self.moved.items() if has_moved)
            logger.info(
                "Fields that differ from the calibration inliers, which matters only with a drift alarm: %s",
                names or "none",
            )


def _edges(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Upper edges of bins. Each quantile is a bin by itself, so booleans and columns full of zeros are covered."""
    known = values[~np.isnan(values)]
    quantiles = np.quantile(known, _QUANTILES, method="lower") if len(known) else np.zeros(len(_QUANTILES))
    return np.sort(np.concatenate([np.nextafter(quantiles, -np.inf), quantiles, [np.inf]]))


def _common_words(column: list[str | None]) -> list[str | None]:
    """The categories that get a bin each; a missing value always does."""
    counts = Counter(word for word in column if word is not None)
    return [None, *(word for word, count in counts.most_common(_BINS - 2) if count >= _FEWEST_IN_CATEGORY)]
