"""Recalibrate: make a new version from the active one, with fresh calibration inliers."""

import logging
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_icp import policy
from stream_icp.durations import in_words, written
from stream_icp.errors import InputError
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Schema
from stream_icp.models.settings import FitSettings
from stream_icp.policy import Cause
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted
from stream_icp.store.manifest import AFRESH
from stream_icp.store.version import TRAINED_ON
from stream_icp.training.gate import Yardstick, held_out_p_values, recalibration_objection
from stream_icp.training.pool import known_outliers, read_pool
from stream_icp.training.price import false_flag_growths
from stream_icp.training.profiles import current_profiles
from stream_icp.training.sample_check import check_sample
from stream_icp.training.selection.run import Progress
from stream_icp.training.train import fit_examples

logger = logging.getLogger(__name__)

FEWEST_FRESH = 20
MOST_RECENT = 200_000
_USUAL_ALPHA = 0.1
_DAY, _WEEK = 86_400, 7 * 86_400


class TooFewEventsError(InputError):
    """There is not enough to calibrate on."""


class Recalibration(NamedTuple):
    """The new version, how many of its sample were known outliers, and whether the gate had enough frauds to judge."""

    number: int
    known_outliers: int
    was_judged: bool


def recalibrate(
    store: Store,
    fresh: Examples,
    schema: Schema,
    progress: Progress | None = None,
    cause: Cause = "",
    may_hold: bool = False,
    alpha: float = _USUAL_ALPHA,
) -> Recalibration:
    """Replace the calibration inliers with the inliers of `fresh`, which was read with `schema`.

    The models stay, unless they were trained on some of these very events: then they are trained again without them.
    Dropping those events from the sample instead would bias it, since confirmed inliers are the odd-looking ones.
    If the gate objects at the level `alpha`, the version is held if it `may_hold`. A person who gives a sample has
    chosen it, and is only told.
    """
    with store.making():
        basis = store.pointer()
        folder = store.folder(basis.version)
        active = folder.load()
        pipeline, learning = active.pipeline, active.manifest.learning
        if pipeline.schema != schema:
            raise InputError("A model with other columns became active while the sample was read; run it again.")
        rows = folder.history(), folder.labelled(), folder.calibration()
        old = Fitted(pipeline, *rows, unused=folder.unused(), traffic=folder.traffic())
        pool = read_pool(store, schema)
        fresh = _once_each(fresh.take(~fresh.outlier))
        known = known_outliers(fresh, pool, old.history if old.unused is None else old.history + old.unused)
        calibration, fraud_rate = fresh.take(~known), learning.fraud_rate or old.fraud_rate
        if len(calibration) < FEWEST_FRESH:
            raise TooFewEventsError(
                f"Calibration needs at least {FEWEST_FRESH} inliers, and the fresh sample has {len(calibration)}."
            )

        yardstick = Yardstick.of(held_out_p_values(pipeline, old.history + old.labelled), fraud_rate, alpha)
        p_values = pipeline.score(calibration.rows)[:, 0]
        check = yardstick and check_sample(yardstick, active.calibration_p_values, p_values)
        if cause and len(calibration) < (floor := policy.calibration_floor(len(old.calibration), check)):
            still_inliers = old.calibration.take(~known_outliers(old.calibration, pool, old.history))
            staying = _staying(still_inliers, calibration, floor)
            calibration, p_values = staying + calibration, np.append(pipeline.score(staying.rows)[:, 0], p_values)
        objection = ""
        # After drift the parent's p-values are too small, and the recall that they promise is no yardstick.
        if yardstick and check and not check.drifted:
            objection = recalibration_objection(yardstick, p_values)

        fitted = _with_calibration(old, calibration, progress)
        growths = false_flag_growths(pipeline, fitted.pipeline, pool)
        afresh = policy.price_starts_afresh(saw_traffic=True, by_operator=not cause, growths=growths)
        price_from = AFRESH if afresh else learning.price_from
        learning = learning.passed_on(
            cause, price_from=price_from, fraud_rate=fraud_rate, calibrated_on_history=False, objection=objection
        )
        profiles = current_profiles(store, folder, fitted.pipeline.schema)
        fitted = replace(fitted, profiles=profiles, unused=old.unused, learning=learning)
        number = store.publish(fitted, "recalibrate", basis, basis.labels_through, may_hold and bool(objection))
        return Recalibration(number, int(known.sum()), yardstick is not None)


def recalibrate_recent(
    store: Store,
    delay: float | None,
    now: float,
    progress: Progress | None = None,
    cause: Cause = "",
    alpha: float = _USUAL_ALPHA,
) -> Recalibration:
    """Recalibrate on the latest reserved events that are older than the label delay."""
    from stream_icp.feedback.events.sampling import Sampler  # polars is slow to import

    with store.making():
        manifest = store.active().usable()
        size = FitSettings.model_validate(manifest.settings).calibration_size or MOST_RECENT
        if delay is None:
            delay = manifest.schema.label_delay
        with unchanging(store) as view:
            files, sampler = view.kept.files(), Sampler(view, view.kept, manifest.schema, manifest.seed)
            sample, moments, _ = sampler.mature(size, delay, now)
            if not len(sample):
                if files and delay:
                    raise TooFewEventsError(f"No kept event is older than the label delay, {written(delay)}, yet.")
                advice = "" if cause else " `run --keep-events` keeps them."
                raise TooFewEventsError(f"No kept event in {store.path} has this model's features.{advice}")
            age, within_a_day = delay + min(delay, _DAY), moments[-1] - moments[0] < _DAY
            if within_a_day and not len(sampler.mature(FEWEST_FRESH, age, now).events):
                problem = "The events whose labels have had time to come span less than a day, and may not be typical."
                until = f"a kept event is {in_words(age)} old."
                if cause:
                    raise TooFewEventsError(f"{problem} The recalibration waits until {until}")
                logger.warning("%s Recalibrate again once %s", problem, until)
        # The latest week has every hour of the cycle. Older events join only to make up the number.
        since = min(moments[-1] - _WEEK, moments[-min(policy.ENOUGH_CALIBRATION, len(moments))])
        fresh = sample.take(moments >= since)
        return recalibrate(store, fresh, manifest.schema, progress, cause, may_hold=True, alpha=alpha)


def _staying(old: Examples, fresh: Examples, size: int) -> Examples:
    """The newest old rows, which fill a sample up to `size`. The first events to mature are too few to flag much."""
    old = old.take(~old.among(set(fresh.identities())))
    return old.take(np.arange(len(old))[len(fresh) - size :])


def _with_calibration(old: Fitted, calibration: Examples, progress: Progress | None) -> Fitted:
    pipeline, traffic = old.pipeline, old.traffic
    trained = [old.history, old.labelled, *((traffic.inliers, traffic.newest) if traffic else ())]
    identities = set(calibration.take(calibration.with_ids_of(*trained)).identities())
    shared = {identity for part in trained for identity in _recognisable(part.take(part.among(identities)))}
    if not shared:
        return replace(
            old, pipeline=pipeline.recalibrated(calibration.rows), calibration=calibration, unchanged=TRAINED_ON
        )
    logger.warning("%d of the fresh inliers were training rows: training again without them", len(shared))
    history, labelled, *of_traffic = (part.take(~part.among(shared)) for part in trained)
    if np.count_nonzero(~history.outlier) < FEWEST_FRESH:
        raise InputError("The sample is not fresh: it holds nearly all the inliers that the model trained on.")
    traffic = traffic and replace(traffic, inliers=of_traffic[0], newest=of_traffic[1])
    return fit_examples(
        pipeline.settings, pipeline.schema, history, labelled, calibration, progress, pipeline.outside, traffic=traffic
    )


def _once_each(sample: Examples) -> Examples:
    """Without the repeats of an event that has an id."""
    if len(set(sample.ids.tolist())) == len(sample):
        return sample
    first: dict[object, int] = {}
    for at, identity in enumerate(sample.identities()):
        first.setdefault(identity if identity[0] else at, at)
    return sample.take(np.fromiter(first.values(), np.intp))


def _recognisable(examples: Examples) -> set[tuple[str, str]]:
    """The identities that name one event. Values that recur without an id can recur in a fresh sample by chance."""
    counts = Counter(examples.identities())
    return {identity for identity, count in counts.items() if identity[0] or count == 1}
