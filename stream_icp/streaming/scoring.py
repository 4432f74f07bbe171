"""One loaded version at work: messages in, scores out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StreamICPError
from stream_icp.features.derived import key_columns
from stream_icp.features.entities import enrich, model_schema, usable
from stream_icp.features.profiles import Profiles
from stream_icp.features.reports import Reports
from stream_icp.inputs.messages.absence import AbsenceWatch
from stream_icp.inputs.messages.decoder import Decoded, Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.models.reasons import Explainer
from stream_icp.store.version import Version
from stream_icp.streaming.connector import Batch
from stream_icp.streaming.events import ScoredEvents

_UNSCORED = np.empty((0, 0))


class Prepared(NamedTuple):
    """A batch, its usable events with their features, and why the others, by index in the batch, are not."""

    batch: Batch
    events: ScoredEvents
    rejections: dict[int, Rejection]
    decoded: Decoded
    retried: int


class BatchScorer:
    """A version with its decoder."""

    def __init__(self, version: Version, reading: ReadOptions) -> None:
        self.version = version
        self.number = version.number
        self.digest = version.manifest.digest[:12]
        self.pipeline = version.pipeline
        self.schema = version.pipeline.schema
        self.decoder = Decoder(self.schema, reading)
        self.absence = AbsenceWatch(self.schema, reading, self._usually_missing())

    @cached_property
    def explainer(self) -> Explainer:
        return Explainer(self.pipeline, self.version.calibration_rows)

    def prepare(self, batch: Batch, profiles: Profiles | None, reports: Reports | None) -> Prepared:
        """Decode a batch and add its entity features, which moves `profiles` on."""
        decoded = self.decoder.decode(batch.values)
        kept, rows, ids, rejections = decoded.kept, decoded.rows, decoded.ids, dict(decoded.rejections)
        if self.schema.entities and (failures := usable(self.schema, rows)):
            rejections |= {kept[row]: rejection for row, rejection in failures.items()}
            good = [row for row in range(len(kept)) if row not in failures]
            kept, ids, rows = [kept[row] for row in good], [ids[row] for row in good], rows.take(good)
        good_part = batch.take(kept) if rejections else batch
        events = ScoredEvents(
            good_part.offsets, good_part.values, ids, rows, _UNSCORED, good_part.keys, good_part.headers
        )
        retried = 0
        if self.schema.entities:
            named = ids if self.schema.id_field else None
            events.rows, events.times, events.hashes, states, retried = enrich(
                self.schema, rows, profiles, reports, named
            )
            events.profiles = None if profiles is None else states
        return Prepared(batch, events, rejections, decoded, retried)

    def score(self, batches: list[Prepared]) -> list[Prepared]:
        """Score several partitions' batches in one call, since a model costs much per call and little per event."""
        scores, failures = self._score_what_can_be(Rows.concat([each.events.rows for each in batches]))
        results, start = [], 0
        for prepared in batches:
            events, size = prepared.events, len(prepared.events)
            events.scores = scores[start : start + size]
            if failed := {row - start: why for row, why in failures.items() if 0 <= row - start < size}:
                index = prepared.batch.offsets.index
                prepared.rejections.update({index(events.offsets[row]): why for row, why in failed.items()})
                events = events.take([row for row in range(size) if row not in failed])
            results.append(prepared._replace(events=events))
            start += size
        return results

    def _usually_missing(self) -> dict[str, float]:
        """The share of calibration inliers that lack each field."""
        rows, schema = self.version.calibration_rows, model_schema(self.schema)
        shares = [*np.isnan(rows.numbers).mean(axis=0), *np.equal(rows.categories, np.array(None)).mean(axis=0)]
        usual = {field.name: share for field, share in zip([*schema.numeric, *schema.categorical], shares, strict=True)}
        if self.schema.entities and (keys := self.version.calibration_keys) is not None:
            usual |= zip(key_columns(self.schema.entities), (keys == 0).mean(axis=0), strict=True)
        return usual

    def _score_what_can_be(self, rows: Rows) -> tuple[NDArray[np.float64], dict[int, Rejection]]:
        """Halve a batch on which a model fails until the events at fault stand alone. Those get a row of zeros."""
        try:
            return self.pipeline.score(rows), {}
        except (ValueError, ArithmeticError) as error:
            if len(rows) <= 1:
                cause = error if isinstance(error, StreamICPError) else f"A model raised {type(error).__name__}."
                width = self.pipeline.score(rows.take(slice(0))).shape[1]
                return np.zeros((1, width)), {0: Rejection(Cause.UNSCORABLE, str(cause))}
        half = len(rows) // 2
        first, first_failures = self._score_what_can_be(rows.take(slice(half)))
        second, second_failures = self._score_what_can_be(rows.take(slice(half, None)))
        failures = first_failures | {half + row: rejection for row, rejection in second_failures.items()}
        return np.concatenate([first, second]), failures
