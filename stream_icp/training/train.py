"""From examples to a calibrated pipeline: the part that a fit, a refit and the library share."""

from stream_icp.features.encoder import Encoder
from stream_icp.inputs.schema import Schema
from stream_icp.models.calibrated import calibrate
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.settings import FitSettings
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted, training_examples, training_matrices
from stream_icp.training.presets import train
from stream_icp.training.run import Progress


def fit_examples(
    settings: FitSettings,
    schema: Schema,
    history: Examples,
    labelled: Examples,
    calibration: Examples,
    progress: Progress | None = None,
) -> Fitted:
    """Encode and train without a look at the calibration inliers, then score those."""
    training = training_examples(history, labelled)
    encoder = Encoder.fit(schema, training.rows)
    ensemble = train(*training_matrices(encoder, training), settings, progress)
    model = calibrate(ensemble, encoder.transform(calibration.rows))
    return Fitted(Pipeline(settings, schema, encoder, model), history, labelled, calibration)
