"""What a store keeps, and when it makes a new version."""

from pydantic import Field

from stream_icp.durations import Duration
from stream_icp.policy import Schedule


class StoreSettings(Schedule):
    """The settings of learning, which workers and the commands that change a store share."""

    refit_timeout: float = Field(default=3600, gt=0)
    max_labels: int = Field(default=100_000, ge=1)
    keep_events: Duration | None = Field(default=None, gt=0)
    max_kept_megabytes: float = Field(default=10_000, gt=0)
    label_delay: Duration | None = None
    """How old a kept event must be to calibrate; by default, the delay that `fit` was given."""
    hold_refits: bool = False
    frozen: bool = False
