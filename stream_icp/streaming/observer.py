"""What a processor tells the outside about itself."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rejection import Cause
from stream_icp.inputs.rows import Rows
from stream_icp.store.version import Version
from stream_icp.streaming.records import WindowRecord

RefitOutcome = Literal["published", "failed"]


class Observer:
    """Ignores everything; subclass it to listen. Called from the processor's thread, about committed work only."""

    def stepped(self) -> None:
        """The loop went round once, with or without messages."""

    def scored(self, p_values: NDArray[np.float64], latency: float) -> None:
        """Scores were committed, `latency` seconds after the oldest of their events was sent (or else read)."""

    def rows_scored(self, version: Version, rows: Rows, p_values: NDArray[np.float64]) -> None:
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
