"""What a processor tells the outside about itself."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_icp.alarms.feed.faults import Fault
from stream_icp.feedback.observer import FeedbackObserver
from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.rows import Rows
from stream_icp.screening.records import WindowRecord
from stream_icp.store.version import Version

RefitOutcome = Literal["published", "failed"]
RecalibrationOutcome = Literal["published", "held", "failed"]


class Observer(FeedbackObserver):
    """Ignores everything; subclass it to listen. It hears of committed work only, and the loop asks it nothing."""

    def stepped(self) -> None:
        """The loop went round once, with or without messages."""

    def scored(self, p_values: NDArray[np.float64], latency: float) -> None:
        """Scores were committed, `latency` seconds after the oldest of their events was sent (or else read)."""

    def rows_scored(self, version: Version, rows: Rows) -> None:
        """The events just reported to `scored`, as `version` saw them."""

    def window_closed(self, window: WindowRecord) -> None:
        """A window's decision was committed."""

    def dead_letters(self, cause: Cause, count: int, of_labels: bool) -> None:
        """Unusable events, or unusable labels, were committed as dead letters."""

    def labelled(self, outliers: int, inliers: int) -> None:
        """Labels were stored."""

    def commit_failed(self) -> None:
        """A commit failed; its work will be done again."""

    def version_adopted(self, version: Version, min_flags: int) -> None:
        """New windows are judged by `version`; a full window needs `min_flags`."""

    def model_refused(self) -> None:
        """The store's active version could not be loaded, so the running one was kept."""

    def refit_ended(self, outcome: RefitOutcome, seconds: float) -> None:
        """A refit that this worker started has ended."""

    def committed(self) -> None:
        """A commit took effect."""

    def events_skipped(self, count: int) -> None:
        """So many offsets were deleted from the input before anyone had screened them."""

    def registry_checked(self, reachable: bool) -> None:
        """Whether the schema registry answers. While it does not, messages that need it wait."""

    def fields_absent(self, fields: Sequence[str]) -> None:
        """The model's fields, and the id, that most recent events lack although history had them."""

    def group_checked(self, agrees: bool) -> None:
        """Whether the versions that the group's other workers serve are in this worker's store."""

    def profiles_counted(self, held: int, dropped: int) -> None:
        """How many profiles this worker holds in memory, and how many it has just moved to disk."""

    def miskeyed(self, count: int) -> None:
        """So many events had a key that is not their entity's, so their profiles may be incomplete."""

    def recalibration_ended(self, outcome: RecalibrationOutcome) -> None:
        """An unattended recalibration that this worker started has ended."""

    def version_held(self, number: int | None) -> None:
        """The newest version that waits for `models --activate`, if any does."""

    def retried(self, count: int) -> None:
        """So many events repeated a recent id, and were scored like their originals."""

    def ceiling_checked(self, reached: bool) -> None:
        """Whether `online` finds so much more than history's fraud rate explains that its ceiling holds it back."""

    def drift_checked(self, alarm: bool, ratio: float, moved: Mapping[str, bool]) -> None:
        """The drift alarm, how many times too common small p-values are, and whether each field has moved."""

    def feed_checked(self, faults: Mapping[str, Fault]) -> None:
        """The fields that the producer sends wrongly."""
