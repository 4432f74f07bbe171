"""Compare the stream with one version's calibration inliers."""

from collections.abc import Sequence

from stream_icp.conformal.arrays import Floats
from stream_icp.features.entities import model_schema
from stream_icp.inputs.rows import Rows
from stream_icp.monitoring.drift import DriftMonitor, DriftState
from stream_icp.monitoring.feed.watch import FeedWatch
from stream_icp.store.version import Version


class VersionWatch:
    """A version's drift alarm with the checks of its feed, which go first: a feed that breaks is not drift.

    Both go on from those of the `earlier` version if it had the same calibration inliers.
    """

    def __init__(self, version: Version, earlier: "VersionWatch | None") -> None:
        rows, schema = version.calibration_rows, version.pipeline.schema
        thinning = 1 + version.manifest.summary.training_inliers / len(rows)
        self.number = version.number
        self.drift = DriftMonitor(version.calibration_p_values, rows, model_schema(schema), thinning)
        self.feed: FeedWatch
        if earlier and self.drift.take_over(earlier.drift):
            self.feed = earlier.feed
        else:
            self.feed = FeedWatch(rows, schema, thinning)

    def update(self, rows: Rows, p_values: Floats, absent: Sequence[str]) -> DriftState | None:
        """Take the next events, most of which lack the fields `absent`. Each whole block gives a verdict."""
        broken = list(dict.fromkeys([*absent, *self.feed.update(rows)]))
        return self.drift.update(p_values, rows, broken)
