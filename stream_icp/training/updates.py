"""Refit: make a new version from the active one, with the pool's labels and the stream's recent traffic."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np
from msgspec import structs

from stream_icp.errors import StoreError
from stream_icp.features.reports import Reports
from stream_icp.feedback.store import Store
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.settings import FitSettings
from stream_icp.policy import Cause, price_starts_afresh
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Traffic, training_examples
from stream_icp.store.manifest import AFRESH, Manifest
from stream_icp.store.model_files import load_outside
from stream_icp.store.version import FRAUDS, HISTORY, PROFILES, UNUSED, VersionFolder
from stream_icp.training.gate import refit_objection
from stream_icp.training.hidden_outliers import hidden_outliers
from stream_icp.training.history.reports import latest_time, with_reports
from stream_icp.training.pool import PoolLabels, apply_labels, read_pool
from stream_icp.training.price import false_flag_growths
from stream_icp.training.profiles import current_profiles
from stream_icp.training.selection.retraining import choice_stands
from stream_icp.training.selection.run import Progress
from stream_icp.training.train import fit_examples

logger = logging.getLogger(__name__)

_MANY_FRAUDS = 0.1
"""New frauds can teach that recent means fraud once they are this share of history's."""


def refit(store: Store, progress: Progress | None = None, hold: bool = False, cause: Cause = "") -> int:
    """Train again on history, the pool and recent traffic, and rescore the calibration rows.

    The version is held if the gate objects. A worker gives a `cause`. The active version need not load, so a refit
    also mends one that another scikit-learn fitted.
    """
    store.require()
    with store.making():
        basis = store.pointer()
        folder = store.folder(basis.version)
        manifest = folder.verified()
        schema, settings = manifest.schema, FitSettings.model_validate(manifest.settings)
        pool, history = read_pool(store, schema), folder.history()
        before, unused = folder.calibration(), folder.unused()
        labelled, calibration, trimmed = apply_labels(pool, history, before, folder.trimmed())
        as_stored = history
        if (frauds := folder.examples(FRAUDS)) is not None:
            snapshot = store.snapshot.read()
            reports = Reports(schema, *snapshot.frauds(snapshot.number, frauds, schema))
            end = latest_time(history, unused, before if manifest.calibrated_on_history else None)
            history, labelled, calibration = (
                with_reports(schema, part, reports, end) for part in (history, labelled, calibration)
            )

        hidden = np.zeros(len(history), np.bool_)
        if _hides_fraud_alike(manifest, history):
            found = len(before) - len(calibration)
            hidden = hidden_outliers(schema, history, labelled, found, len(before), settings.seed)
        unchanged = (PROFILES,) if hidden.any() else (PROFILES, UNUSED, FRAUDS, *[HISTORY] * (history is as_stored))
        if hidden.any():
            unused = history.take(hidden) if unused is None else unused + history.take(hidden)
            history = history.take(~hidden)

        traffic = folder.traffic()
        if traffic or store.has_traffic():
            from stream_icp.training.traffic import choose_traffic, without_reserved  # polars is slow to import

            traffic = choose_traffic(store, schema, settings.seed, pool, history, calibration, traffic)
            labelled = without_reserved(labelled, pool) if store.kept.files() else labelled
        _warn_if_unmatched(pool, history, traffic)

        outside, parent = load_outside(folder.path), _loaded(folder)
        trained = training_examples(history.take(history.outlier), folder.labelled())
        kept = _kept_choice(parent, trained, history, labelled) if parent else None
        fitted = fit_examples(
            settings, schema, history, labelled, calibration, progress, outside, traffic=traffic, parent=kept
        )
        saw_traffic = traffic is not None and len(traffic.newest) > 0
        growths = false_flag_growths(parent, fitted.pipeline, pool) if parent else []
        afresh = price_starts_afresh(saw_traffic, not cause, growths)
        learning = manifest.learning.passed_on(
            cause,
            price_from=AFRESH if afresh else manifest.learning.price_from,
            calibrated_on_history=manifest.calibrated_on_history,
        )
        profiles = current_profiles(store, folder, schema)
        fitted = replace(
            fitted, profiles=profiles, unused=unused, trimmed=trimmed, learning=learning, unchanged=unchanged
        )
        objection = refit_objection(parent, trained, fitted, pool)
        fitted = replace(fitted, learning=structs.replace(learning, objection=objection))
        return store.publish(fitted, "refit", basis, pool.through, hold or bool(objection))


def _loaded(folder: VersionFolder) -> Pipeline | None:
    with suppress(StoreError):
        return folder.load().pipeline
    return None


def _kept_choice(parent: Pipeline, trained: Examples, history: Examples, labelled: Examples) -> Ensemble | None:
    """The parent's models, unless a contest is due. It was `trained` on some frauds, and there are now more labels."""
    now = training_examples(history.take(history.outlier), labelled)
    then, now = trained.take(trained.outlier), now.take(now.outlier)
    new = now.take(~now.among(set(then.identities())))
    return parent.model.ensemble if choice_stands(parent, len(now), new.rows) else None


def _hides_fraud_alike(manifest: Manifest, history: Examples) -> bool:
    """Whether calibration and training are random parts of one history. Later rows lack more labels than earlier."""
    return manifest.calibrated_on_history and history.times is None


def _warn_if_unmatched(pool: PoolLabels, history: Examples, traffic: Traffic | None) -> None:
    new_frauds = np.count_nonzero(pool.examples.outlier & ~pool.from_history)
    if traffic is None and new_frauds > _MANY_FRAUDS * np.count_nonzero(history.outlier):
        logger.warning(
            "%d new frauds train beside history's inliers alone, as the store holds no later events. If traffic has "
            "changed since, the model takes that change for fraud: screen recent ones with `run --keep-events` first.",
            new_frauds,
        )
