"""A worker's alarms: drift and a broken feed. They steer learning, and the observer is only told."""

from collections.abc import Sequence

from stream_icp.alarms.columns import ColumnWatch
from stream_icp.alarms.drift import DriftMonitor, DriftState
from stream_icp.alarms.feed.amounts import AmountWatch
from stream_icp.alarms.feed.watch import FeedWatch
from stream_icp.features.entities import amount_reader, model_schema
from stream_icp.observer import Name, Observer
from stream_icp.screening.events import Events
from stream_icp.store.version import Version
from stream_icp.streaming.checkpoint import AlarmState


class Alarms:
    """Compares the stream with the active version's calibration inliers. A feed that breaks is not drift."""

    def __init__(self, version: Version, observer: Observer) -> None:
        self._observer, self._version = observer, version
        self._drift, self._feed = _drift_monitor(version), _feed_watch(version)
        self._columns, self.amounts = ColumnWatch.of(version), _amount_watch(version)
        self._absent: Sequence[str] = ()
        self._drifted, self._was_broken = 0, False
        self._report(self._drift.state)

    @property
    def state(self) -> AlarmState:
        return AlarmState(self._drifted, self.feed_is_broken)

    @property
    def feed_is_broken(self) -> bool:
        """Whether the producer is known to send some field wrongly, or not at all."""
        return bool(self._absent or self._feed.faults)

    def take_breakage(self) -> bool:
        """Whether the feed has been broken since this was last asked. A fault may begin and end within one batch."""
        was_broken, self._was_broken = self._was_broken, False
        return was_broken or self.feed_is_broken

    def follow(self, version: Version) -> None:
        """Go on with the active version. The alarms keep their evidence if it has the same calibration inliers."""
        if version is self._version:
            return
        if version.pipeline.schema != self._version.pipeline.schema:
            self.fields_absent([])
        self._version, earlier, self._drift = version, self._drift, _drift_monitor(version)
        self._drifted = 0
        if not self._drift.take_over(earlier):
            self._feed, self.amounts = _feed_watch(version), _amount_watch(version)
            self._columns = ColumnWatch.of(version)
        self._report(self._drift.state)

    def scored(self, version: Version, events: Events) -> None:
        """Take the next events. Those of a window that an earlier version began say nothing of this one."""
        if version is not self._version:
            return
        rows, p_values = events.rows, events.scores[:, 0]
        broken = list(dict.fromkeys([*self._absent, *self._feed.update(rows)]))
        self._columns.update(rows, events.hashes, events.ids, broken)
        self._was_broken |= bool(broken)
        if state := self._drift.update(p_values, rows, broken, self._columns.explained):
            self._report(state)
        self._drifted = self._drifted + len(p_values) if self._drift.drifting else 0

    def fields_absent(self, fields: Sequence[str]) -> None:
        self._absent = fields
        self._observer.by_field(Name.FIELD_ABSENT, dict.fromkeys(fields, 1))

    def _report(self, drift: DriftState) -> None:
        (alarm, ratio), faults = drift, self._feed.faults
        self._observer.gauge(Name.DRIFT_ALARM, alarm)
        self._observer.gauge(Name.DRIFT_RATIO, ratio)
        self._observer.by_field(Name.FIELD_DRIFT, self._columns.moved)
        self._observer.by_field(Name.FIELD_BROKEN, dict.fromkeys(faults, 1))
        self._observer.by_field(Name.FIELD_FACTOR, {name: each.factor for name, each in faults.items() if each.factor})


def _drift_monitor(version: Version) -> DriftMonitor:
    schema = model_schema(version.pipeline.schema)
    return DriftMonitor(version.calibration_p_values, version.calibration_rows, schema, _thinning(version))


def _feed_watch(version: Version) -> FeedWatch:
    return FeedWatch(version.calibration_rows, version.pipeline.schema, _thinning(version))


def _amount_watch(version: Version) -> AmountWatch | None:
    """Only profiles remember amounts."""
    schema = version.pipeline.schema
    read = amount_reader(schema) if schema.entities and schema.entities.entity else None
    return AmountWatch(read(version.calibration_rows)) if read else None


def _thinning(version: Version) -> float:
    """Calibration holds one in so many of history's inliers."""
    return 1 + version.manifest.summary.training_inliers / len(version.calibration_rows)
