"""Take label messages into the pool."""

from typing import NamedTuple

import msgspec

from stream_icp.inputs.messages.decoder import Decoder, event_json
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import fingerprints, id_text
from stream_icp.store.labels import Label, LabelPool
from stream_icp.streaming.connector import Batch


class Taken(NamedTuple):
    """How many labels of each kind were stored, and why the others, by index in their batch, were not."""

    outliers: int
    inliers: int
    rejections: dict[int, Rejection]


class LabelIntake:
    """Files each label under its id, or without one under its values."""

    def __init__(self, schema: Schema, reading: ReadOptions) -> None:
        self._decoder = Decoder(schema, reading)
        self._reading = msgspec.json.encode(reading)

    def take(self, batch: Batch, pool: LabelPool, now: float, limit: int) -> Taken:
        """Store a batch's usable labels durably."""
        decoded = self._decoder.decode_labels(batch.values)
        names = map(id_text, decoded.ids)
        keys = [
            f"id:{name}" if name else f"values:{mark}"
            for name, mark in zip(names, fingerprints(decoded.rows), strict=True)
        ]
        labels = [
            Label(key, outlier, event_json(batch.values[index] or b""), self._reading)
            for key, outlier, index in zip(keys, decoded.labels.tolist(), decoded.kept, strict=True)
        ]
        if labels:
            pool.add(labels, now, limit)
        outliers = sum(label.outlier for label in labels)
        return Taken(outliers, len(labels) - outliers, decoded.rejections)
