"""From label messages to the labels that the pool stores."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.known_events import decoded_examples, encode_event, known_events
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.stripping import EventStripper
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection
from stream_icp.inputs.schema import Schema


class ReadLabels(NamedTuple):
    """The usable labels among some messages, and why the other messages, by index, are not."""

    labels: list[Label]
    rejections: dict[int, Rejection]
    blank: list[int]
    """The rejections whose label field is empty."""
    label_times: Sequence[float | None] = ()
    """When each label became known, if history had label times."""

    def delivery(self, received: float) -> Delivery:
        return Delivery(received, self.labels, label_times=list(self.label_times))

    @property
    def outliers(self) -> int:
        return sum(label.outlier for label in self.labels)

    @property
    def inliers(self) -> int:
        return len(self.labels) - self.outliers


class LabelIntake:
    """A reader of label messages. It gives each label the key of its event: the id, or without one the values."""

    def __init__(self, schema: Schema, reading: ReadOptions) -> None:
        self._decoder = Decoder(schema, reading)
        self._reading = reading.stored()
        self._stripper = EventStripper(schema)

    def read(self, messages: Sequence[bytes | None], label_time: float | None = None) -> ReadLabels:
        """`label_time` is that of a label which does not say when it became known."""
        decoded = self._decoder.decode_labels(messages)
        schema = self._decoder.schema
        events = decoded_examples(schema, decoded.rows, decoded.ids)
        verdicts = list(zip(events.names(), decoded.labels.tolist(), strict=True))
        if has_entity_features(schema):  # such an event cannot train as it is, and may hold a card number
            said = map(encode_event, known_events(schema, events, with_values=False))
            labels = [Label(*verdict, NO_EVENT, known=known) for verdict, known in zip(verdicts, said, strict=True)]
        else:
            texts = (self._decoder.event_json(messages[index] or b"", labelled=True) for index in decoded.kept)
            labels = [
                Label(*verdict, self._stripper.strip(text), self._reading)
                for verdict, text in zip(verdicts, texts, strict=True)
            ]
        label_times = [label_time if math.isnan(own) else own for own in decoded.label_times.tolist()]
        return ReadLabels(labels, decoded.rejections, decoded.blank, label_times if schema.label_time else ())
