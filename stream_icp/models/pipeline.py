"""The encoder and the calibrated model together: rows in, p-values out."""

from dataclasses import dataclass, replace
from typing import Any, Self

from stream_icp.features.encoder import Encoder
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.models.arithmetic import Floats
from stream_icp.models.calibrated import Model, calibrate
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.settings import FitSettings
from stream_icp.models.with_raw import Matrix, WithRaw


@dataclass(frozen=True, slots=True)
class Pipeline:
    """All that it takes to score events."""

    settings: FitSettings
    schema: Schema
    encoder: Encoder
    model: Model

    @property
    def outside(self) -> OutsideModel | None:
        """The model that `--model` gave, which a refit must pass on."""
        return self.model.ensemble.outside

    def score(self, rows: Rows, frame: Any = None) -> Floats:
        """One row for each event: p_value, p_inlier, p_outlier, then what `Model.select` needs."""
        return self.model.score(encode(rows, self.encoder, self.outside, frame))

    def suspicion(self, rows: Rows) -> Floats:
        """About minus the logarithm of the p-value. Under the default preset it goes on rising past the smallest."""
        return self.model.suspicion(encode(rows, self.encoder, self.outside))

    def recalibrated(self, inliers: Rows) -> Self:
        """The same models with other calibration inliers."""
        return replace(self, model=calibrate(self.model.ensemble, encode(inliers, self.encoder, self.outside)))


def encode(rows: Rows, encoder: Encoder, outside: OutsideModel | None, frame: Any = None) -> Matrix:
    """What members read. `frame` is the same rows as a user of the library gave them, if some member reads that."""
    raw = frame if outside is None else outside.raw(rows, encoder)
    return encoder.transform(rows) if raw is None else WithRaw(encoder.transform(rows), raw)
