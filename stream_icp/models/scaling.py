"""How a built-in model brings unscaled features to a common scale."""

from dataclasses import dataclass
from enum import StrEnum, auto
from functools import cached_property

import numpy as np

from stream_icp.models.arithmetic import Floats, Product

_LARGEST_INPUT = 1e38  # Trees work in single precision.
_LARGEST_STANDARD_SCORE = 1e9
_LINEAR_RANGE = 4.0
_WHITENING_RIDGE = 0.01


class Scale(StrEnum):
    RAW = auto()
    STANDARD = auto()
    """Zero mean and unit variance."""
    ROBUST = auto()
    """The same with extreme values set aside, and logarithmic beyond four standard deviations."""
    WHITE = auto()
    """Robust, then decorrelated."""


@dataclass(frozen=True)
class Scaling:
    kind: Scale
    centre: Floats
    spread: Floats
    rotation: Floats

    @classmethod
    def fit(cls, kind: Scale, rows: Floats) -> "Scaling":
        nothing = np.empty(0)
        if kind is Scale.RAW:
            return cls(kind, nothing, nothing, nothing)
        rows = np.clip(rows, -_LARGEST_INPUT, _LARGEST_INPUT)
        if kind is Scale.STANDARD:
            centre, spread = rows.mean(axis=0), np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 0.0)
        else:
            centre, spread = _robust_moments(rows)
        spread = np.where(spread > 1e-100, spread, 1.0)
        if kind is not Scale.WHITE:
            return cls(kind, centre, spread, nothing)
        scaled = cls(Scale.ROBUST, centre, spread, nothing)(rows)
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        # With few rows for each column the small variances are noise, and dividing by them would magnify it.
        ridge = _WHITENING_RIDGE + rows.shape[1] / len(rows)
        return cls(kind, centre, spread, axes / np.sqrt(variances + ridge))

    def __call__(self, rows: Floats, by_column: bool = False) -> Floats:
        """Laid out `by_column`, narrow rows take numpy half the time, here and in the built-in evaluators."""
        scaled: Floats = rows.copy("F" if by_column else "C")
        scaled.clip(-_LARGEST_INPUT, _LARGEST_INPUT, out=scaled)
        if self.kind is Scale.RAW:
            return scaled
        scaled -= self.centre
        scaled /= self.spread
        if self.kind is not Scale.STANDARD:
            cells = scaled.ravel("K")
            far = np.flatnonzero(np.abs(cells) > _LINEAR_RANGE)
            if len(far):
                beyond = cells[far]
                cells[far] = np.copysign(_LINEAR_RANGE * (1 + np.log(np.abs(beyond) / _LINEAR_RANGE)), beyond)
        else:
            scaled.clip(-_LARGEST_STANDARD_SCORE, _LARGEST_STANDARD_SCORE, out=scaled)
        return self._rotate(scaled) if self.kind is Scale.WHITE else scaled

    @cached_property
    def key(self) -> tuple[str | bytes, ...]:
        """Equal for two scalings that do the same."""
        return self.kind, self.centre.tobytes(), self.spread.tobytes(), self.rotation.tobytes()

    @cached_property
    def _rotate(self) -> Product:
        return Product(self.rotation)


def _robust_moments(rows: Floats) -> tuple[Floats, Floats]:
    low, high = np.quantile(rows, [0.005, 0.995], axis=0, method="nearest")
    trimmed = np.clip(rows, low, high)
    least, most = rows.min(axis=0), rows.max(axis=0)
    spread = np.where(high > low, trimmed.std(axis=0), np.where(most > least, rows.std(axis=0), 0.0))
    # A rare category has a tiny variance; unchecked, its indicator would outweigh every other column.
    indicator = ((rows == least) | (rows == most)).all(axis=0)
    return trimmed.mean(axis=0), np.where(indicator, (most - least) / 2, spread)
