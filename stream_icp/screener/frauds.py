"""The frauds that a screener knows, beside those of its history."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import polars as pl

from stream_icp.errors import InputError
from stream_icp.estimators.tables import is_frame
from stream_icp.features.derived import has_entity_features
from stream_icp.features.reports import Reports
from stream_icp.feedback.labels.intake import LabelIntake
from stream_icp.feedback.labels.known_events import decode_event
from stream_icp.feedback.labels.statements import TimedLabel
from stream_icp.feedback.snapshot import Snapshot, pack_report, report_mark
from stream_icp.inputs.names import loose_key, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.screener.frames import as_polars, event_message, frame_messages, row_name
from stream_icp.store.version import Version


class KnownFrauds:
    """A snapshot's reports and later ones, in the form in which the pool would hand them to a worker."""

    def __init__(self, version: Version, snapshot: Snapshot, reading: ReadOptions) -> None:
        self._version, self._schema, self._reading = version, version.pipeline.schema, reading
        self._reports = {report_mark(report): report for report in snapshot.reports}
        self.labels: dict[str, TimedLabel] = {}
        """Those that were added, by key."""

    def add(self, frauds: Any) -> None:
        """Take all of them or, if one is unusable, none."""
        schema = self._schema
        messages, name = self._messages(frauds)
        read = LabelIntake(schema, self._reading).read(messages)
        for index, why in read.rejections.items():
            raise InputError(f"{name(index)} is not a usable fraud. {why.detail}")
        labels, reports = {}, {}
        for index, (label, label_time, _) in enumerate(read.delivery(0.0).timed_labels):
            if not label.outlier or label.known is None:
                continue
            labels[label.key] = TimedLabel(label, label_time)
            if report := pack_report(schema, label.key, True, decode_event(label.known), label_time):
                reports[report_mark(report)] = report
            elif schema.entities and has_entity_features(schema):
                raise InputError(
                    f"{name(index)} has no usable {quoted(schema.entities.time)}, or no entity or watched value. "
                    "A screener keeps no events to look an id up in, so give each fraud's whole payment."
                )
        self.labels |= labels
        self._reports |= reports

    def reports(self) -> Reports | None:
        if (history := self._version.frauds) is None:
            return None
        snapshot = Snapshot(reports=list(self._reports.values()), since=[0] * len(self._reports))
        return Reports(self._schema, *snapshot.frauds(0, history, self._schema))

    def _messages(self, frauds: Any) -> tuple[list[bytes | None], Callable[[int], str]]:
        """Label messages, and what errors call each. What has no label field is labelled as fraud."""
        label, fraud = self._schema.label, self._schema.outlier_value or 1
        if label is None:
            raise InputError("This model was saved without the name of its label, so it can take no frauds.")

        def has_label(names: Iterable[Any]) -> bool:
            return loose_key(label) in (loose_key(str(name)) for name in names)

        if is_frame(frauds):
            frame = as_polars(frauds)
            frame = (
                frame if has_label(frame.columns) or not len(frame) else frame.with_columns(pl.lit(fraud).alias(label))
            )
            return frame_messages(frame), lambda index: row_name(frauds, index, self._schema.id_field)
        events = list(frauds) if isinstance(frauds, Iterable) and not isinstance(frauds, Mapping) else [frauds]
        if not all(isinstance(event, Mapping) for event in events):
            raise InputError("Frauds must be a data frame, a dictionary or a list of dictionaries.")
        labelled = (event if has_label(event) else {**event, label: fraud} for event in events)
        return list(map(event_message, labelled)), "Fraud {} (counting from 0)".format
