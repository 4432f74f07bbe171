"""Which inliers train the models and which calibrate them."""

import numpy as np

from stream_icp.errors import InputError
from stream_icp.models.arithmetic import Indices
from stream_icp.models.settings import FitSettings, Preset

FEWEST_INLIERS = 10
_FEWEST_FOR_TRAINING = 4
_CALIBRATION_SHARE = 0.6
_MOST_FOR_CALIBRATION = 200_000
_ENOUGH_FOR_TRAINING = 20_000


def split_inliers(n_inliers: int, settings: FitSettings) -> tuple[Indices, Indices]:
    """Sorted indices for training and for calibration. The draw sees the number of inliers and nothing else."""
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
    order = np.random.default_rng([settings.seed, n_inliers]).permutation(n_inliers)
    return np.sort(order[size:]), np.sort(order[:size])


def _preset_size(n_inliers: int, preset: Preset) -> int:
    if preset is Preset.PAPER:
        return n_inliers // 2
    # No p-value is below 1 / (size + 1), whereas the models gain little from inliers beyond some thousands.
    return min(max(int(_CALIBRATION_SHARE * n_inliers), n_inliers - _ENOUGH_FOR_TRAINING), _MOST_FOR_CALIBRATION)
