"""The encoder and the calibrated model together: rows in, p-values out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_icp.features.encoder import Encoder
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.models.calibrated import Model
from stream_icp.models.settings import FitSettings


@dataclass(frozen=True, slots=True)
class Pipeline:
    """All that it takes to score events."""

    settings: FitSettings
    schema: Schema
    encoder: Encoder
    model: Model

    def score(self, rows: Rows) -> NDArray[np.float64]:
        """One row for each event: p_value, p_inlier, p_outlier, then what `Model.select` needs."""
        return self.model.score(self.encoder.transform(rows))
