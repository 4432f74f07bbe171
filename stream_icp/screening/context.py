"""What a window is scored and decided by. It is fixed when the window opens."""

from dataclasses import dataclass
from functools import cached_property

import msgspec

from stream_icp.conformal.online import OnlineRule
from stream_icp.features.reports import Reports
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.settings import ScreenSettings
from stream_icp.store.version import Version


class OnlineTerms(msgspec.Struct, frozen=True):
    """What `online` decides one window by, whatever changes meanwhile. Checkpoints hold it: this is a stored format."""

    alpha: float
    confidence: float | None
    allowance: float
    price: float
    fraud_rate: float | None = None
    flood_is_fraud: bool = False


def online_terms(
    settings: ScreenSettings, version: Version, price: float = 1.0, flood_is_fraud: bool = False
) -> OnlineTerms | None:
    """The terms for a new window, by default before any verdict. The window procedures have none."""
    if not settings.online:
        return None
    fraud_rate = version.manifest.learning.fraud_rate
    return OnlineTerms(settings.alpha, settings.confidence, settings.allowance, price, fraud_rate, flood_is_fraud)


@dataclass(frozen=True, eq=False)
class Context:
    """All that a window's results depend on beside its events, so that another worker can rebuild it exactly."""

    scorer: Scorer
    reports: Reports | None
    terms: OnlineTerms | None
    labels: int = 0
    """The number of the snapshot of labels that the reports come from."""

    @cached_property
    def rule(self) -> OnlineRule:
        terms, size = self.terms, self.scorer.pipeline.model.calibration_size
        assert terms is not None
        return OnlineRule(size, terms.alpha, terms.confidence, terms.allowance, terms.fraud_rate, terms.flood_is_fraud)
