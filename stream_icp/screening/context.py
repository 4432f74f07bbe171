"""What a window is scored and decided by. It is fixed when the window opens."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from stream_icp.features.entities import amount_reader
from stream_icp.features.reports import Reports
from stream_icp.screening.rule import SlowRule
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.settings import ScreenSettings
from stream_icp.screening.terms import OnlineTerms
from stream_icp.store.manifest import Manifest
from stream_icp.store.version import Version

AnySettings = TypeVar("AnySettings", bound=ScreenSettings)


def settings_for(settings: AnySettings, manifest: Manifest) -> AnySettings:
    """The settings with the procedure that they or a fitted model imply, once they are known to suit that model."""
    entities = manifest.schema.entities
    return settings.for_model(
        has_entity=bool(entities and entities.entity),
        has_amount=amount_reader(manifest.schema) is not None,
        defaults_to_online=manifest.learning.defaults_to_online,
    )


def online_terms(settings: ScreenSettings, version: Version, price: float = 1.0) -> OnlineTerms | None:
    """The terms for a new window, by default before any verdict. The window procedures have none."""
    if not settings.online:
        return None
    return OnlineTerms(
        alpha=settings.alpha,
        confidence=settings.confidence,
        allowance=settings.allowance,
        price=price,
        fraud_rate=version.manifest.learning.fraud_rate,
        cases=settings.case_seconds(version.pipeline.schema),
        budget=settings.budget,
        priority=settings.priority,
        block=settings.block,
    )


@dataclass(frozen=True, eq=False)
class Context:
    """All that a window's results depend on beside its events and thresholds, so that it can be rebuilt exactly."""

    scorer: Scorer
    reports: Reports | None
    terms: OnlineTerms | None
    labels: int = 0
    """The number of the snapshot of labels that the reports come from."""

    @cached_property
    def rule(self) -> SlowRule:
        assert self.terms is not None
        return SlowRule(self.terms, self.scorer.forecast(self.terms))
