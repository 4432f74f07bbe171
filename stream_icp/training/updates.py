"""Make a new version from the active one: refit with the pool's labels, or recalibrate on fresh inliers."""

import logging
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_icp.durations import written
from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Schema
from stream_icp.models.settings import FitSettings
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.store.model_files import load_outside
from stream_icp.training.hidden_outliers import hidden_outliers
from stream_icp.training.pool import apply_labels, known_outliers, read_pool
from stream_icp.training.safeguard import RecallChange, recall_change
from stream_icp.training.selection.run import Progress
from stream_icp.training.train import fit_examples

logger = logging.getLogger(__name__)

FEWEST_FRESH = 20
MOST_RECENT = 200_000


class TooFewEventsError(InputError):
    """There is not enough to calibrate on."""


def refit(store: Store, progress: Progress | None = None, hold: bool = False) -> int:
    """Train again on history and the pool, and rescore the calibration rows. It loads no stored estimator."""
    store.require()
    with store.making():
        basis = store.pointer()
        folder = store.folder(basis.version)
        manifest = folder.verified()
        pool, history = read_pool(store, manifest.schema), folder.history()
        before, unused = folder.calibration(), folder.unused()
        labelled, calibration, trimmed = apply_labels(pool, history, before, folder.trimmed())
        settings = FitSettings.model_validate(manifest.settings)
        found = len(before) - len(calibration)
        if (hidden := hidden_outliers(manifest.schema, history, labelled, found, len(before), settings.seed)).any():
            unused = history.take(hidden) if unused is None else unused + history.take(hidden)
            history = history.take(~hidden)
        outside = load_outside(folder.path)
        fitted = fit_examples(settings, manifest.schema, history, labelled, calibration, progress, outside)
        fitted = replace(fitted, profiles=folder.profiles(), unused=unused, trimmed=trimmed)
        return store.publish(fitted, "refit", basis, pool.through, hold)


class Recalibration(NamedTuple):
    """The new version, and how many of its sample were known outliers."""

    number: int
    known_outliers: int
    recall: RecallChange | None = None
    """What the safeguard estimated, if it was asked and could tell."""

    @property
    def held(self) -> bool:
        return self.recall is not None and self.recall.too_costly


def recalibrate(
    store: Store, fresh: Examples, schema: Schema, progress: Progress | None = None, guard_at: float | None = None
) -> Recalibration:
    """Replace the calibration inliers with the inliers of `fresh`, which was read with `schema`.

    The models stay, unless they were trained on some of these very events: then they are trained again without them.
    Dropping those events from the sample instead would bias it, since confirmed inliers are the odd-looking ones.
    With the level `guard_at`, a version that would cost too much recall is held.
    """
    with store.making():
        basis = store.pointer()
        folder = store.folder(basis.version)
        pipeline = folder.load().pipeline
        if pipeline.schema != schema:
            raise InputError("A model with other columns became active while the sample was read; run it again.")
        history, labelled, unused = folder.history(), folder.labelled(), folder.unused()
        fresh = _once_each(fresh.take(~fresh.outlier))
        known = known_outliers(fresh, read_pool(store, schema), history if unused is None else history + unused)
        calibration = fresh.take(~known)
        if len(calibration) < FEWEST_FRESH:
            raise TooFewEventsError(
                f"The fresh sample has {len(calibration)} inliers; calibration needs at least {FEWEST_FRESH}."
            )
        shared = _recognisable(history + labelled) & set(calibration.identities())
        if shared:
            logger.warning("%d of the fresh inliers were training rows: training again without them", len(shared))
            history, labelled = (part.take(~part.among(shared)) for part in (history, labelled))
            if np.count_nonzero(~history.outlier) < FEWEST_FRESH:
                raise InputError("The sample is not fresh: it holds nearly all the inliers that the model trained on.")
            fitted = fit_examples(pipeline.settings, schema, history, labelled, calibration, progress, pipeline.outside)
        else:
            fitted = Fitted(pipeline.recalibrated(calibration.rows), history, labelled, calibration)
        fitted = replace(fitted, profiles=folder.profiles(), unused=unused)
        recall = None if guard_at is None else recall_change(fitted, folder.calibration(), guard_at, progress)
        result = Recalibration(0, int(known.sum()), recall)
        return result._replace(number=store.publish(fitted, "recalibrate", basis, basis.labels_through, result.held))


def recalibrate_recent(
    store: Store, alpha: float, delay: float | None, now: float, progress: Progress | None = None
) -> Recalibration:
    """Recalibrate on a random sample of the kept events that are older than the label delay, with the safeguard."""
    from stream_icp.feedback.events.sampling import mature_sample  # polars is slow to import

    with store.making():
        manifest = store.active().usable()
        size = FitSettings.model_validate(manifest.settings).calibration_size or MOST_RECENT
        if delay is None:
            delay = manifest.schema.entities.label_delay if manifest.schema.entities else 0.0
        with store.labels.locked():  # or files would be merged while they are read
            files = store.kept.files()
            sample = mature_sample(manifest.schema, files, delay, now, size, manifest.seed)
        if sample is None:
            why = f"is older than the label delay, {written(delay)}" if files and delay else "has this model's features"
            raise TooFewEventsError(f"No kept event in {store.path} {why}. `run --keep-events` keeps them.")
        return recalibrate(store, sample, manifest.schema, progress, alpha)


def _once_each(sample: Examples) -> Examples:
    """Without the repeats of an event that has an id."""
    first: dict[object, int] = {}
    for at, identity in enumerate(sample.identities()):
        first.setdefault(identity if identity[0] else at, at)
    return sample.take(np.fromiter(first.values(), np.intp))


def _recognisable(examples: Examples) -> set[tuple[str, str]]:
    """The identities that name one event. Values that recur without an id can recur in a fresh sample by chance."""
    counts = Counter(examples.identities())
    return {identity for identity, count in counts.items() if identity[0] or count == 1}
