"""Take label messages into the pool."""

from typing import NamedTuple

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.labels.inbox import Inbox
from stream_icp.feedback.labels.known_events import decoded_examples, encode_event, known_events
from stream_icp.feedback.labels.pool import NO_EVENT, Label, LabelPool
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection
from stream_icp.inputs.schema import Schema
from stream_icp.streaming.connector import Batch


class Taken(NamedTuple):
    """How many labels of each kind were stored, and why the others, by index in their batch, were not."""

    outliers: int
    inliers: int
    rejections: dict[int, Rejection]
    blank: list[int]
    """The rejections whose label field is empty."""


class LabelIntake:
    """Files each label under its id, or without one under its values."""

    def __init__(self, schema: Schema, reading: ReadOptions) -> None:
        self._decoder = Decoder(schema, reading)
        self._reading = reading.stored()

    def take(self, batch: Batch, pool: LabelPool | Inbox, now: float, limit: int) -> Taken:
        """Store a batch's usable labels durably."""
        decoded = self._decoder.decode_labels(batch.values)
        schema = self._decoder.schema
        events = decoded_examples(schema, decoded.rows, decoded.ids)
        verdicts = list(zip(events.names(), decoded.labels.tolist(), strict=True))
        if has_entity_features(schema):  # such an event cannot train as it is, and may hold a card number
            said = map(encode_event, known_events(schema, events, with_values=False))
            labels = [Label(*verdict, NO_EVENT, known=known) for verdict, known in zip(verdicts, said, strict=True)]
        else:
            texts = (self._decoder.event_json(batch.values[index] or b"", labelled=True) for index in decoded.kept)
            labels = [Label(*verdict, text, self._reading) for verdict, text in zip(verdicts, texts, strict=True)]
        if labels:
            pool.add(labels, now, limit)
        outliers = sum(label.outlier for label in labels)
        return Taken(outliers, len(labels) - outliers, decoded.rejections, decoded.blank)
