"""What profiles and reports each add to a backtest."""

from typing import NamedTuple

from sklearn.metrics import average_precision_score

from stream_icp.evaluation.screening import Screening, Tally


class Contribution(NamedTuple):
    features: str
    tally: Tally
    average_precision: float


def contribution(features: str, screening: Screening) -> Contribution:
    """`screening` must hold an outlier."""
    return Contribution(
        features, screening.tally, float(average_precision_score(screening.outlier, -screening.p_values))
    )
