"""From examples to a calibrated pipeline: the one fit, which the commands, refits and the library share."""

from dataclasses import dataclass, replace
from typing import Any

from stream_icp.features.encoder import Encoder
from stream_icp.features.entities import model_schema
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.models.calibrated import calibrate
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.outside.matching import require_inputs
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.pipeline import Pipeline, encode
from stream_icp.models.settings import FitSettings
from stream_icp.models.toolbox import Toolbox, candidates, with_outside
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted, Traffic, training_examples
from stream_icp.training.selection.presets import train
from stream_icp.training.selection.raw_readers import choose_forms
from stream_icp.training.selection.run import Progress


@dataclass(frozen=True)
class OwnToolbox:
    """A toolbox that may hold a user's estimators, with the rows as the user gave them."""

    toolbox: Toolbox
    history: Any
    calibration: Any
    named: bool
    """Whether the user named the columns."""


def fit_examples(
    settings: FitSettings,
    schema: Schema,
    history: Examples,
    labelled: Examples,
    calibration: Examples,
    progress: Progress | None = None,
    outside: OutsideModel | None = None,
    own: OwnToolbox | None = None,
    traffic: Traffic | None = None,
    parent: Ensemble | None = None,
) -> Fitted:
    """Encode and train without a look at the calibration inliers, then score those. A `parent` spares the contest."""
    training, toolbox = training_examples(history, labelled, traffic), None
    seen = Rows.concat([training.rows, traffic.newest.rows]) if traffic else training.rows
    encoder = Encoder.fit(model_schema(schema), seen)
    newest = encode(traffic.newest.rows, encoder, outside) if traffic else None
    del seen
    if outside:
        require_inputs(outside, schema)
        toolbox = with_outside(outside, settings)
    rows = encode(training.rows, encoder, outside, own.history if own else None)
    inliers, outliers = rows[~training.outlier], rows[training.outlier]
    del rows
    if own:
        names = tuple(encoder.feature_names) if own.named else None
        toolbox = choose_forms(candidates(own.toolbox, settings.preset, names), inliers, outliers)
    ensemble = replace(train(inliers, outliers, settings, progress, toolbox, newest, parent), outside=outside)
    model = calibrate(ensemble, encode(calibration.rows, encoder, outside, own.calibration if own else None))
    return Fitted(Pipeline(settings, schema, encoder, model), history, labelled, calibration, traffic=traffic)
