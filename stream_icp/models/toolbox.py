"""The two presets' toolboxes, and a user's own."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from stream_icp.errors import InputError
from stream_icp.models import adapters
from stream_icp.models.boosters import BOOSTERS
from stream_icp.models.catalogue import BUILT_INS
from stream_icp.models.members import Candidate
from stream_icp.models.outside.model import OutsideModel
from stream_icp.models.outside.native import library
from stream_icp.models.scaling import Scale
from stream_icp.models.settings import FitSettings, ModelSpec, Preset

Toolbox = Mapping[str, Any] | Iterable[Any]

_DEFAULT = (
    "gaussian",
    "clusters",
    "logistic",
    "random-forest",
    "extra-trees",
    "gradient-boosting",
    "svm",
    "neural-network",
)
_MANY_LABELS = 500
LARGE_BOOSTING = ModelSpec(
    model="gradient-boosting",
    name="large gradient-boosting",
    params={
        "max_iter": 150,
        "learning_rate": 0.1,
        "max_leaf_nodes": 16,
        "min_samples_leaf": 10,
        "l2_regularization": 5.0,
        "max_features": 0.3,
    },
)
"""With many labels it ranks better than the random forest and trains several times as fast, so it takes its place."""
_PAPER = (
    *(
        ModelSpec(model="one-class-svm", name=f"one-class-svm-{kernel}", params={"kernel": kernel})
        for kernel in ("linear", "rbf", "sigmoid", "poly")
    ),
    "isolation-forest",
    "local-outlier-factor",
    "random-forest",
    "nearest-neighbours",
    "svm",
    "naive-bayes",
    "quadratic",
    "neural-network",
)


def candidates(
    toolbox: Toolbox | None, preset: str = Preset.PAPER, columns: adapters.Columns = None
) -> list[Candidate]:
    """Resolve built-in names, specifications and estimators, listed or by name; None is the preset's own toolbox."""
    if toolbox is None:
        toolbox = _PAPER if preset == Preset.PAPER else _DEFAULT
    if isinstance(toolbox, str) or not isinstance(toolbox, Iterable) or hasattr(toolbox, "fit"):
        raise InputError("The toolbox must be a list of models, or a dictionary of models by name.")
    entries = toolbox.items() if isinstance(toolbox, Mapping) else ((None, entry) for entry in toolbox)
    resolved: dict[str, Candidate] = {}
    for given, entry in entries:
        candidate = _resolve(None if given is None else str(given), entry, preset, columns)
        name, copies = candidate.name, 1
        while name in resolved:
            copies += 1
            name = f"{candidate.name}-{copies}"
        resolved[name] = replace(candidate, name=name)
    if not resolved:
        raise InputError("The toolbox needs at least one model.")
    return list(resolved.values())


def own_toolbox(settings: FitSettings, labels: int) -> list[Candidate]:
    """The toolbox of the settings, or else the preset's for this many labelled outliers."""
    if settings.toolbox is None and settings.preset is Preset.DEFAULT and labels >= _MANY_LABELS:
        return candidates([LARGE_BOOSTING if name == "random-forest" else name for name in _DEFAULT], settings.preset)
    return candidates(settings.toolbox, settings.preset)


def with_outside(model: OutsideModel, settings: FitSettings) -> list[Candidate]:
    """Without a toolbox of the user's, only the one-class models for unknown kinds stand beside an outside model."""
    toolbox: Toolbox | None = settings.toolbox
    if toolbox is None and settings.preset is Preset.DEFAULT and settings.unknown_share:
        toolbox = [name for name in _DEFAULT if not BUILT_INS[name].binary]
    own = Candidate(f"your {model.format} model", True, estimator=model, raw=True, frozen=True)
    return [own, *(candidates(toolbox, settings.preset) if toolbox else [])]


def _resolve(name: str | None, entry: Any, preset: str, columns: adapters.Columns) -> Candidate:
    if not isinstance(entry, str | dict | ModelSpec):
        name = name or adapters.title(entry)
        return Candidate(
            name, adapters.is_binary(name, entry), estimator=entry, columns=columns, frozen=adapters.is_frozen(entry)
        )
    try:
        spec = ModelSpec.model_validate(entry)
    except ValidationError as error:
        raise InputError(f"The toolbox cannot be used: {explain(error)}.") from None
    if spec.model in BOOSTERS:
        library(spec.model)
    built_in = BUILT_INS[spec.model]
    params, scale = {**built_in.fixed, **built_in.tuned, **spec.params}, built_in.scale
    if preset == Preset.PAPER:
        params, scale = {**built_in.fixed, **spec.params}, scale if scale is Scale.RAW else Scale.STANDARD
    return Candidate(name or spec.name or spec.model, built_in.binary, spec.model, params, scale)


def explain(error: ValidationError) -> str:
    first = error.errors()[0]
    message = first["msg"].removeprefix("Value error, ")
    return f"{first['loc'][0]}: {message}" if first["loc"] else message
