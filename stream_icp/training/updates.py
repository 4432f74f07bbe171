"""Make a new version from the active one: refit with the pool's labels, or recalibrate on fresh inliers."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from stream_icp.errors import InputError
from stream_icp.inputs.schema import Schema
from stream_icp.models.calibrated import calibrate
from stream_icp.models.settings import FitSettings
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.store.store import Store
from stream_icp.training.pool import read_pool, take_sides
from stream_icp.training.run import Progress
from stream_icp.training.train import fit_examples

logger = logging.getLogger(__name__)

FEWEST_FRESH = 20


def refit(store: Store, progress: Progress | None = None, hold: bool = False) -> int:
    """Train again on history and the pool, and rescore the calibration rows. It loads no stored estimator."""
    store.require()
    with store.making():
        basis = store.pointer()
        folder = store.folder(basis.version)
        manifest = folder.verified()
        pool, history = read_pool(store, manifest.schema), folder.history()
        labelled, calibration, trimmed = take_sides(pool, history, folder.calibration(), folder.trimmed())
        settings = FitSettings.model_validate(manifest.settings)
        fitted = fit_examples(settings, manifest.schema, history, labelled, calibration, progress)
        fitted = replace(fitted, profiles=folder.profiles(), unused=folder.unused(), trimmed=trimmed)
        return store.publish(fitted, "refit", basis, pool.through, hold)


def recalibrate(store: Store, fresh: Examples, schema: Schema, progress: Progress | None = None) -> int:
    """Replace the calibration inliers with the inliers of `fresh`, which was read with `schema`.

    The models stay, unless they were trained on some of these very events: then they are trained again without them.
    Dropping those events from the sample instead would bias it, since confirmed inliers are the odd-looking ones.
    """
    calibration = fresh.take(~fresh.outlier)
    if len(calibration) < FEWEST_FRESH:
        raise InputError(f"The fresh sample has {len(calibration)} inliers; calibration needs at least {FEWEST_FRESH}.")
    with store.making():
        basis = store.pointer()
        folder = store.folder(basis.version)
        pipeline = folder.load().pipeline
        if pipeline.schema != schema:
            raise InputError("A model with other columns became active while the sample was read; run it again.")
        history, labelled = folder.history(), folder.labelled()
        shared = _recognisable(history + labelled) & set(calibration.identities())
        if shared:
            logger.warning("%d of the fresh inliers were training rows: training again without them", len(shared))
            history, labelled = (part.take(~part.among(shared)) for part in (history, labelled))
            if np.count_nonzero(~history.outlier) < FEWEST_FRESH:
                raise InputError("The sample is not fresh: it holds nearly all the inliers that the model trained on.")
            fitted = fit_examples(pipeline.settings, schema, history, labelled, calibration, progress)
        else:
            model = calibrate(pipeline.model.ensemble, pipeline.encoder.transform(calibration.rows))
            fitted = Fitted(replace(pipeline, model=model), history, labelled, calibration)
        fitted = replace(fitted, profiles=folder.profiles(), unused=folder.unused())
        return store.publish(fitted, "recalibrate", basis, basis.labels_through)


def _recognisable(examples: Examples) -> set[tuple[str, str]]:
    """The identities that name one event. Values that recur without an id can recur in a fresh sample by chance."""
    counts = Counter(examples.identities())
    return {identity for identity, count in counts.items() if identity[0] or count == 1}
