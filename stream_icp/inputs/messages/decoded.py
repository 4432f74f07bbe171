"""What a batch of messages was decoded to."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rejection import Rejection
from stream_icp.inputs.rows import Rows

_NO_LABELS = np.zeros(0, dtype=bool)
_NO_TIMES = np.zeros(0)


@dataclass(frozen=True, slots=True)
class Decoded:
    """The usable events or labels of a batch, and why the other messages are not usable.

    Each message's index is in `kept` or in `rejections`, and the other lists follow `kept`. Under --label-id one
    message may hold several labels: it is then in `kept` once for each, and rejected as well if one is unusable.
    """

    kept: list[int]
    rows: Rows
    ids: list[Any]
    rejections: dict[int, Rejection]
    labels: NDArray[np.bool_] = field(default_factory=lambda: _NO_LABELS)
    """True for an outlier; empty for events."""
    absent: list[tuple[str, ...]] = field(default_factory=list)
    """For each label, the model's fields that it has no key for. A null or an empty cell is not absent."""
    blank: list[int] = field(default_factory=list)
    """The rejected labels whose label field is there but empty."""
    label_times: NDArray[np.float64] = field(default_factory=lambda: _NO_TIMES)
    """When each label became known, in Unix seconds; NaN where it does not say. Empty for events."""
    partial: list[bool] = field(default_factory=list)
    """For each label, whether fields of its event were passed over, so that its row cannot stand for the event."""
    of_cases: list[int] = field(default_factory=list)
    """The labels, by their place in `kept`, whose id is that of a case."""
    skipped_ids: dict[int, Any] = field(default_factory=dict)
    """The id of each event that --skip rejected, by its index."""
