"""The detector beside single models that were screened in the same way."""

from collections.abc import Mapping

from stream_icp.evaluation.baselines import BINARY, DETECTOR
from stream_icp.evaluation.intervals import lead_interval
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.screening import Screening, Tally
from stream_icp.evaluation.wording import Note, percent
from stream_icp.plurals import counted


def beside_single_models(results: Results, screenings: Mapping[str, Screening]) -> tuple[dict[str, float], Note]:
    """The share that each model catches of the outcomes, of which some must be fraud, and that in words."""
    worth = results.hindsight.worth(results.in_money)
    caught = {name: worth * each.flagged for name, each in screenings.items()}
    shares = {name: float(each.sum() / worth.sum()) for name, each in caught.items()}
    said = (
        f"the {'first model' if name == DETECTOR else name} caught {percent(shares[name])} with "
        f"{counted(each.tally.false_cases, 'false case')}"
        for name, each in screenings.items()
    )
    text = f"Of the {results.unit}, {', '.join(said)}."
    forest_is_better = (
        BINARY in screenings
        and _is_as_clean(screenings[BINARY].tally, screenings[DETECTOR].tally)
        and lead_interval(results.outcomes["entity"], caught[BINARY] - caught[DETECTOR], worth).low > 0
    )
    if forest_is_better:
        text += ' The random forest caught clearly more, so try toolbox = ["random-forest"] in --config.'
    return shares, Note("Beside single models", text, minor=not forest_is_better)


def _is_as_clean(rival: Tally, own: Tally) -> bool:
    """Any model can catch more by breaking the level."""
    return not rival.false_share_is_high or (rival.false_case_share or 0.0) <= (own.false_case_share or 0.0)
