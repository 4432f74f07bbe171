"""Rehearse `online` on the stretch of history that calibrates, once the models are final."""

from dataclasses import replace

import msgspec
import numpy as np

from stream_icp.conformal.surcharge import surcharge
from stream_icp.store.fitted import Fitted


def with_surcharge(fitted: Fitted) -> Fitted:
    """The fit with a note, if `online` raises clearly more false flags on history than it expects."""
    pipeline, inliers = fitted.pipeline, fitted.calibration
    assert inliers.times is not None
    others = [part for part in (fitted.history, fitted.unused) if part is not None]
    times = np.concatenate([part.times for part in others if part.times is not None])
    outlier = np.concatenate([part.outlier for part in others])
    within = (times >= inliers.times.min()) & (times <= inliers.times.max())
    # Calibration has only some of its stretch's inliers, so it is given the same share of the frauds.
    share = len(inliers) / (len(inliers) + np.count_nonzero(within & ~outlier))
    frauds = times[within & outlier]
    frauds = frauds[np.random.default_rng(pipeline.settings.seed).random(len(frauds)) < share]
    factor = surcharge(pipeline.model.calibration_p_values(), inliers.times, frauds)
    if factor == 1:
        return fitted
    note = (
        "Legitimate events look more suspicious at the times when fraud comes, such as at night: on history, online "
        f"raises {factor:.1f} times the false flags that it expects. Lower --alpha by that factor, or label flags."
    )
    schema = msgspec.structs.replace(pipeline.schema, notes=(*pipeline.schema.notes, note))
    return replace(fitted, pipeline=replace(pipeline, schema=schema))
