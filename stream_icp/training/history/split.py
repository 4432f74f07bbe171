"""Which inliers train the models and which calibrate them."""

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import InputError
from stream_icp.models.arithmetic import Indices
from stream_icp.models.settings import FitSettings, Preset

FEWEST_INLIERS = 10
_FEWEST_FOR_TRAINING = 4
_CALIBRATION_SHARE = 0.6
_MOST_FOR_CALIBRATION = 200_000
_ENOUGH_FOR_TRAINING = 20_000
_FEWEST_IDS = 100
_MOST_VERSIONS = 3


def split_inliers(n_inliers: int, settings: FitSettings) -> tuple[Indices, Indices]:
    """Sorted indices for training and for calibration. The draw sees the number of inliers and nothing else."""
    size = calibration_size(n_inliers, settings)
    order = np.random.default_rng([settings.seed, n_inliers]).permutation(n_inliers)
    return np.sort(order[size:]), np.sort(order[:size])


def split_rows(outlier: NDArray[np.bool_], ids: Indices | None, settings: FitSettings) -> tuple[Indices, Indices]:
    """The rows that train and the inliers that calibrate. Rows of one code in `ids`, but for -1, stay together."""
    groups = np.arange(len(outlier))
    if ids is not None and len(np.unique(ids)) >= min(_FEWEST_IDS, len(ids) / _MOST_VERSIONS):
        groups = np.where(ids < 0, len(ids) + groups, ids)
    _, first, groups, sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    # Many rows of one id are no versions of one event: its numbering restarts, and an outlier says nothing of the rest.
    free = ~outlier & ~(np.isin(groups, groups[outlier]) & (sizes[groups] <= _MOST_VERSIONS))
    drawn = np.unique(first[groups[free]])
    if (size := settings.calibration_size) and len(drawn):  # it counts rows
        settings = settings.model_copy(update={"calibration_size": -(-size * len(drawn) // int(free.sum()))})
    held_out = free & np.isin(first[groups], drawn[split_inliers(len(drawn), settings)[1]])
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def calibration_size(n_inliers: int, settings: FitSettings) -> int:
    """How many inliers to set aside."""
    if n_inliers < FEWEST_INLIERS:
        raise InputError(
            f"Fitting needs at least {FEWEST_INLIERS} inliers (rows not labelled as outliers), and there are "
            f"{n_inliers}. Thousands are needed to flag rare outliers."
        )
    size = settings.calibration_size or _preset_size(n_inliers, settings.preset)
    if n_inliers - size < _FEWEST_FOR_TRAINING:
        raise InputError(
            f"A calibration size of {size:,} leaves too few of the {n_inliers:,} inliers for training. "
            f"Choose at most {n_inliers - _FEWEST_FOR_TRAINING:,}."
        )
    return size


def _preset_size(n_inliers: int, preset: Preset) -> int:
    if preset is Preset.PAPER:
        return n_inliers // 2
    # No p-value is below 1 / (size + 1), whereas the models gain little from inliers beyond some thousands.
    return min(max(int(_CALIBRATION_SHARE * n_inliers), n_inliers - _ENOUGH_FOR_TRAINING), _MOST_FOR_CALIBRATION)
