"""A saved model: model.json, model.npz, a file for each member, and any outside model. Nothing is pickled."""

import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from stream_icp.errors import InputError, StoreError
from stream_icp.models.arithmetic import Floats
from stream_icp.models.blend import Blend
from stream_icp.models.boosters import BOOSTERS
from stream_icp.models.calibrated import Model, from_scores
from stream_icp.models.catalogue import BUILT_INS
from stream_icp.models.ensemble import Cascade, Ensemble, PaperPlan
from stream_icp.models.members import Candidate, Member
from stream_icp.models.outside.model import Format, OutsideModel
from stream_icp.models.outside.native import Input
from stream_icp.models.scaling import Scale, Scaling
from stream_icp.models.settings import ModelSpec
from stream_icp.models.summary import Summary
from stream_icp.models.training_rows import TrainingRows

_FORMAT = 2
"""Written only for a model that the first release would misread."""
_OUTSIDE, _OUTSIDE_INPUTS = "outside.model", "outside.json"

ALLOWED_TYPES = (
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.neural_network._stochastic_optimizers.SGDOptimizer",
    "sklearn.tree._tree.Tree",
)
"""What a skops file may hold beyond the types that skops itself trusts: scikit-learn's estimators and plain data."""


class _SavedMember(msgspec.Struct):
    name: str
    model: str | None
    """None for the outside model."""
    params: dict[str, Any]
    scale: Scale
    on_outliers: bool
    seed: int
    stored: bool
    """False if skops cannot hold the estimator, which is then trained again on load."""


class _SavedOutside(msgspec.Struct):
    format: Format
    inputs: tuple[Input, ...]


class _Versioned(msgspec.Struct):
    format: int


class _SavedModel(_Versioned):
    features: int
    members: list[_SavedMember]
    plan: Blend | PaperPlan
    summary: Summary
    cascade: Cascade | None = None


def save_model(model: Model, folder: Path) -> None:
    ensemble, members = model.ensemble, []
    arrays: dict[str, Any] = {"calibration": model.calibration_scores}
    for index, member in enumerate(ensemble.members):
        candidate, scaling = member.candidate, member.scaling
        if candidate.model is None and member.estimator is not ensemble.outside:
            raise InputError(f"Model {member.name!r} cannot be saved: a store holds built-in models only.")
        native = candidate.model in BOOSTERS
        held = member.estimator.content if native else _dump(member.estimator)
        if held is not None:
            (folder / f"member-{index}.{candidate.model if native else 'skops'}").write_bytes(held)
        members.append(
            _SavedMember(
                member.name,
                candidate.model,
                dict(candidate.params),
                candidate.scale,
                candidate.on_outliers,
                member.seed,
                stored=held is not None,
            )
        )
        arrays |= {
            f"{index}.centre": scaling.centre,
            f"{index}.spread": scaling.spread,
            f"{index}.rotation": scaling.rotation,
            f"{index}.probe": member.probe,
            f"{index}.probe_scores": member.score(member.probe),
        }
    np.savez(folder / "model.npz", **arrays)
    if outside := ensemble.outside:
        (folder / _OUTSIDE).write_bytes(outside.content)
        (folder / _OUTSIDE_INPUTS).write_bytes(msgspec.json.encode(_SavedOutside(outside.format, outside.inputs)))
    needs_2 = outside or ensemble.cascade or any(member.model in BOOSTERS for member in members)
    saved = _SavedModel(
        _FORMAT if needs_2 else 1, ensemble.features, members, ensemble.plan, ensemble.summary, ensemble.cascade
    )
    (folder / "model.json").write_bytes(msgspec.json.encode(saved))


def load_model(folder: Path, training_data: Callable[[], tuple[Floats, Floats, Floats | None]]) -> Model:
    """`training_data` gives the inliers, outliers and newest rows that `train` had, if a member must train again."""
    try:
        text = (folder / "model.json").read_bytes()
        if (found := msgspec.json.decode(text, type=_Versioned).format) > _FORMAT:
            raise StoreError(f"The model in {folder} has format {found}. Upgrade stream-icp to read it.")
        saved = msgspec.json.decode(text, type=_SavedModel)
        with np.load(folder / "model.npz", allow_pickle=False) as archive:
            arrays = dict(archive)

        @cache
        def rows() -> TrainingRows:
            inliers, outliers, newest = training_data()
            return TrainingRows.draw(inliers, outliers, saved.summary.preset, saved.summary.seed, newest)

        outside = load_outside(folder)
        with threadpool_limits(limits=1):
            members = [_load_member(folder, *numbered, arrays, rows, outside) for numbered in enumerate(saved.members)]
        ensemble = Ensemble(tuple(members), saved.plan, saved.summary, saved.features, outside, saved.cascade)
        return from_scores(ensemble, arrays["calibration"])
    except StoreError:
        raise
    except Exception as error:  # A damaged archive, or an estimator from another release, can raise anything.
        cause = str(error).strip().partition("\n")[0][:200]
        raise StoreError(f"The model in {folder} cannot be loaded ({type(error).__name__}: {cause}).") from error


def trains_on_load(folder: Path) -> bool:
    """Whether a member could not be stored, so that the model needs its training rows."""
    try:
        saved = msgspec.json.decode((folder / "model.json").read_bytes(), type=_SavedModel)
    except (OSError, msgspec.DecodeError):  # then it never loads
        return False
    return any(not member.stored and member.model for member in saved.members)


def load_outside(folder: Path) -> OutsideModel | None:
    """The outside model of a version whose files have been verified, if it has one."""
    if not (folder / _OUTSIDE_INPUTS).exists():
        return None
    saved = msgspec.json.decode((folder / _OUTSIDE_INPUTS).read_bytes(), type=_SavedOutside)
    return OutsideModel(saved.format, (folder / _OUTSIDE).read_bytes(), saved.inputs)


def _candidate(saved: _SavedMember, model: str) -> Candidate:
    built_in = BUILT_INS[model]
    spec = ModelSpec(model=model, params={key: saved.params[key] for key in saved.params if key in built_in.tunable})
    params = {**built_in.fixed, **spec.params}
    return Candidate(saved.name, built_in.binary, model, params, saved.scale, on_outliers=saved.on_outliers)


def _load_member(
    folder: Path,
    index: int,
    saved: _SavedMember,
    arrays: dict[str, Floats],
    rows: Callable[[], TrainingRows],
    outside: OutsideModel | None,
) -> Member:
    probe = arrays[f"{index}.probe"]
    scaling = Scaling(saved.scale, *(arrays[f"{index}.{part}"] for part in ("centre", "spread", "rotation")))
    if saved.model is None:
        candidate = Candidate(saved.name, True, estimator=outside, raw=True, frozen=True)
        member = Member(candidate, saved.seed, scaling, outside, probe)
    elif not saved.stored:
        member = rows().fit(_candidate(saved, saved.model), saved.seed)
    else:
        if saved.model in BOOSTERS:
            estimator = BOOSTERS[saved.model].of((folder / f"member-{index}.{saved.model}").read_bytes())
        else:
            import skops.io

            estimator = skops.io.load(folder / f"member-{index}.skops", trusted=list(ALLOWED_TYPES))
        member = Member(_candidate(saved, saved.model), saved.seed, scaling, estimator, probe)
    # The tolerance is for another processor's exp and log. A different model is off by far more.
    rtol, atol = max(1e-6, member.tolerance), max(1e-9, member.tolerance)
    if not np.allclose(member.score(probe), arrays[f"{index}.probe_scores"], rtol=rtol, atol=atol):
        raise StoreError(
            f"Model {saved.name!r} in {folder} no longer gives the scores that it was calibrated with, most likely "
            "because a library changed. Run `stream-icp refit` on the store."
        )
    return member


def _dump(estimator: Any) -> bytes | None:
    import skops.io

    if not type(estimator).__module__.startswith("sklearn."):
        return None
    try:
        data: bytes = skops.io.dumps(estimator, compression=zipfile.ZIP_DEFLATED, compresslevel=1)
        skops.io.loads(data, trusted=list(ALLOWED_TYPES))
    except TypeError:  # Both of skops' errors, for a type that it cannot write and one that is not allowed.
        return None
    return data
