"""What profiles and reports each add to a backtest."""

from typing import NamedTuple

from sklearn.metrics import average_precision_score

from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.features.derived import derived
from stream_icp.features.entities import model_schema
from stream_icp.inputs.schema import Schema

_GROUPS = {
    "the event alone": (False, False),
    "with profiles": (True, False),
    "with reports": (False, True),
    "with both": (True, True),
}


class Contribution(NamedTuple):
    features: str
    tally: Tally
    average_precision: float


def feature_groups(schema: Schema) -> dict[str, tuple[bool, bool]]:
    """The fits to compare, and whether each has profiles and reports. The last is the one that `schema` describes."""
    seen = {field.name for field in model_schema(schema).fields}
    features = [feature for feature in derived(schema.entities) if feature.name in seen] if schema.entities else []
    has_profiles, has_reports = any(not f.is_report for f in features), any(f.is_report for f in features)
    groups = {
        name: (profiles, reports)
        for name, (profiles, reports) in _GROUPS.items()
        if profiles <= has_profiles and reports <= has_reports and (profiles or reports or len(seen) > len(features))
    }
    return groups if len(groups) > 1 else {}


def contribution(features: str, screening: Screening) -> Contribution:
    """`screening` must hold an outlier."""
    return Contribution(
        features, screening.tally, float(average_precision_score(screening.outlier, -screening.p_values))
    )
