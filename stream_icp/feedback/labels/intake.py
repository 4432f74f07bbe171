"""From label messages to the labels that the pool stores."""

import logging
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stream_icp.conformal.arrays import Floats
from stream_icp.features.derived import has_entity_features, key_columns
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.known_events import decoded_examples, encode_event, known_events
from stream_icp.feedback.labels.pool import NO_EVENT, Label
from stream_icp.feedback.labels.stripping import EventStripper
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.names import loose_key
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_FAR_AHEAD = 10 * 365 * 86_400


class ReadLabels(NamedTuple):
    """The usable labels among some messages, and why the other messages, by index, are not."""

    labels: list[Label]
    rejections: dict[int, Rejection]
    blank: list[int]
    """The rejections whose label field is empty."""
    label_times: Sequence[float | None] = ()
    """When each label became known, if history had label times."""
    of_cases: Sequence[int] = ()
    """The indices of the labels that name a case."""
    undated: Sequence[int] = ()
    """Those of the labels that gave no time of their own."""

    def delivery(self, received: float) -> Delivery:
        times, of_cases, undated = list(self.label_times), list(self.of_cases), list(self.undated)
        return Delivery(received, self.labels, label_times=times, case_labels=of_cases, undated=undated)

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
        self._stripper, self._throttle = EventStripper(schema), Throttle()
        self._unsaid = {loose_key(name) for name, _ in reading.defaults}
        self._unsaid |= set(map(loose_key, key_columns(schema.entities) if schema.entities else ()))

    def read(self, messages: Sequence[bytes | None], label_time: float | None = None) -> ReadLabels:
        """`label_time` is that of a label which does not say when it became known."""
        decoded = self._decoder.decode_labels(messages)
        schema = self._decoder.schema
        events = decoded_examples(schema, decoded.rows, decoded.ids)
        verdicts = list(zip(events.names(), decoded.labels.tolist(), strict=True))
        said = zip(known_events(schema, events, with_values=False), self._said(decoded.rows), strict=True)
        known = [encode_event(replace(event, said=values)) for event, values in said]
        # With entity features an event cannot train as it is, and it may hold a card number.
        texts = [
            NO_EVENT
            if partial or has_entity_features(schema)
            else self._stripper.strip(self._decoder.event_json(messages[index] or b"", labelled=True))
            for index, partial in zip(decoded.kept, decoded.partial, strict=True)
        ]
        labels = [
            Label(*verdict, text, self._reading, event)
            for verdict, text, event in zip(verdicts, texts, known, strict=True)
        ]
        own_times = self._believable(decoded.label_times).tolist() if schema.label_time else []
        label_times = [label_time if math.isnan(own) else own for own in own_times]
        undated = [index for index, own in enumerate(own_times) if math.isnan(own)]
        return ReadLabels(labels, decoded.rejections, decoded.blank, label_times, decoded.of_cases, undated)

    def _believable(self, label_times: Floats) -> Floats:
        """A label dated 2099 would never take effect, and would outrank every correction."""
        absurd = label_times > time.time() + _FAR_AHEAD
        if absurd.any() and self._throttle.admits(time.monotonic()):
            logger.warning("Labels that are dated over ten years ahead, and count as having no time: %d", absurd.sum())
        return np.where(absurd, np.nan, label_times)

    def _said(self, rows: Rows) -> list[dict[str, float | str | None]]:
        """Each label's values, but for keys, which are stored only as hashes, and what --default may have filled."""
        schema = self._decoder.schema
        names = [field.name for field in (*schema.numeric, *schema.categorical)]
        columns = [(at, name) for at, name in enumerate(names) if loose_key(name) not in self._unsaid]
        values = map(list.__add__, rows.numbers.tolist(), rows.categories.tolist())
        return [{name: row[at] for at, name in columns if not _is_gap(row[at])} for row in values]


def _is_gap(value: float | str | None) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
