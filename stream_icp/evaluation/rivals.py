"""The detector beside single models, when each may open the same number of cases.

What each flags at a level is no fair test: a model catches more by breaking the level, or by the luck of a few
calibration inliers.
"""

from collections.abc import Mapping

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.evaluation.baselines import BINARY, DETECTOR
from stream_icp.evaluation.intervals import lead_interval
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.wording import Note, percent
from stream_icp.plurals import counted


def beside_single_models(
    results: Results, p_values: Mapping[str, Floats], priority: str
) -> tuple[dict[str, float], Note]:
    """The share that each model catches, given its p-values of the outcomes, and that in words. Some must be fraud."""
    worth, cases = results.hindsight.worth(results.in_money), results.figures.cases
    if not (results.budget and cases):  # a poor model opens too few at a level to show what a better one would catch
        cases = max(cases, results.figures.frauds)
    caught = {name: np.zeros(len(worth)) for name in p_values}
    for name, own in p_values.items():
        taken = results.hindsight.sweep(priority, own).within(cases).rows
        caught[name][taken] = worth[taken]
    shares = {name: float(each.sum() / worth.sum()) for name, each in caught.items()}
    others = (f"the {name} {percent(share)}" for name, share in shares.items() if name != DETECTOR)
    text = (
        f"With {counted(cases, 'case')} each, chosen with hindsight, {DETECTOR} catches {percent(shares[DETECTOR])} of "
        f"the {results.unit}, {', and '.join(others)}."
    )
    if BINARY in caught and lead_interval(results.outcomes["entity"], caught[BINARY] - caught[DETECTOR], worth).low > 0:
        text += ' The random forest catches clearly more, so try toolbox = ["random-forest"] in --config.'
        return shares, Note("Beside single models", text)
    return shares, Note("Beside single models", text, minor=True)
