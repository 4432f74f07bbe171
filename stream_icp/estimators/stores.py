"""Between a detector and a store."""

from dataclasses import replace
from pathlib import Path

from msgspec import structs
from pydantic import ValidationError

from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.inputs.names import name_key, quoted
from stream_icp.models.catalogue import BUILT_INS
from stream_icp.models.members import Candidate
from stream_icp.models.settings import FitSettings, ModelSpec
from stream_icp.models.toolbox import Toolbox, candidates, explain
from stream_icp.store.fitted import Fitted


def storable(fitted: Fitted, toolbox: Toolbox | None, label: str | None, id_field: str | None) -> Fitted:
    """`fitted` with all that a worker and a refit need to know: the toolbox as settings, the label and the id."""
    schema, settings = fitted.pipeline.schema, fitted.pipeline.settings
    schema = structs.replace(schema, label=label or schema.label, id_field=id_field or schema.id_field)
    taken: set[str] = set()
    for name in filter(None, [*(field.name for field in schema.fields), schema.label, schema.id_field]):
        if name_key(name) in taken:
            raise InputError(
                f"{quoted(name)} names two of the features, the label and the id, apart from case and spaces. "
                "Leave the label and the id out of X, and give each column a name of its own."
            )
        taken.add(name_key(name))
    if toolbox is not None:
        try:
            specs = [_spec(candidate) for candidate in candidates(toolbox, settings.preset)]
            settings = FitSettings.model_validate(settings.model_dump() | {"toolbox": specs})
        except ValidationError as error:
            raise InputError(f"The toolbox cannot be saved: {explain(error)}.") from None
    return replace(fitted, pipeline=replace(fitted.pipeline, schema=schema, settings=settings))


def _spec(candidate: Candidate) -> ModelSpec:
    if candidate.model is None:
        raise InputError(
            f"Model {candidate.name!r} cannot be saved: loading an estimator of your own could run any "
            "code. Use a built-in name, or give a trained LightGBM, XGBoost or ONNX file to "
            "`stream-icp fit --model`."
        )
    params = {key: value for key, value in candidate.params.items() if key in BUILT_INS[candidate.model].tunable}
    return ModelSpec(model=candidate.model, name=candidate.name, params=params)


def read_fitted(path: Path) -> Fitted:
    """The active version with its rows."""
    folder = Store(path).active()
    pipeline = folder.load().pipeline
    entities = pipeline.schema.entities
    if entities and (entities.entity or entities.watch):
        raise InputError(
            f"The store {path} uses --entity or --watch, so an event's p-value depends on earlier events. "
            "Score them in order with `Screener.load` or `stream-icp run`."
        )
    return Fitted(pipeline, folder.history(), folder.labelled(), folder.calibration())
