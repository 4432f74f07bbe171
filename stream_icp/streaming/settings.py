"""The settings of a processor."""

from pydantic import Field

from stream_icp.feedback.settings import StoreSettings
from stream_icp.screening.settings import ScreenSettings


class StreamSettings(ScreenSettings, StoreSettings):
    """All that a worker is told, apart from where its events come from."""

    redact: tuple[str, ...] = ()
    """Fields to mask in flags."""
    redact_keys: bool = False
    """Whether to mask the key of each flag's message too."""
    max_profiles: int = Field(default=2_000_000, ge=1)
    batch_size: int = Field(default=5000, ge=1)
