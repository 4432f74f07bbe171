"""Set a held version beside the active one, on kept events that it has not learned from."""

from typing import NamedTuple

import numpy as np

from stream_icp.errors import InputError
from stream_icp.evaluation.hindsight import Hindsight
from stream_icp.evaluation.intervals import Interval, lead_interval
from stream_icp.evaluation.rescoring import Rescorer
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.weeks import date_of, runs
from stream_icp.evaluation.wording import Note, percent
from stream_icp.feedback.events.files import KeptFile
from stream_icp.feedback.store import Store
from stream_icp.plurals import counted


class Contender(NamedTuple):
    name: str
    cases: int
    false_cases: int
    caught: int
    caught_money: float
    share: float
    """Of the money, or else of the frauds."""


class Challenge(NamedTuple):
    incumbent: Contender
    challenger: Contender
    interval: Interval
    """Of the challenger's share less the incumbent's."""
    verdict: Note
    basis: str


def challenge(store: Store, number: int, results: Results, files: list[KeptFile], priority: str) -> Challenge:
    """The outcomes of `results` say in which of the `files`, and in which row, each event is."""
    own, words = store.pointer().version, results.words
    if number == own:
        raise InputError(f"--compare needs another version than {own}, the active one. `fit --hold` makes one.")
    rescorer, active = Rescorer(store, store.folder(number), files), Rescorer(store, store.folder(own), files)
    rescorer.require_its_columns()
    outcomes = results.outcomes.filter(rescorer.is_new(results.outcomes))
    p_values, derived_again = rescorer.score(outcomes)
    outcomes, p_values = outcomes.filter(~np.isnan(p_values)), p_values[~np.isnan(p_values)]
    basis = " It derives features in another way, so they were worked out again from the labels so far." * derived_again
    hindsight = (
        results.hindsight if len(outcomes) == len(results.outcomes) else Hindsight(outcomes, results.case_seconds)
    )
    if not (worth := hindsight.worth(results.in_money)).any():
        raise InputError(
            f"Version {number} cannot be compared yet. Of the kept {words.event}s it has learned from all but "
            f"{len(outcomes):,}, and none of those is labelled {words.a_fraud}. Wait for more, and for their labels."
        )

    # A refit soon learns from these events, and would then be judged on its own training rows.
    served = outcomes["version"].unique().sort().to_list()
    name, own_p_values = f"version {own}", hindsight.p_values
    if served != [own]:
        rescored = active.score(outcomes).p_values if active.is_new(outcomes).all() else None
        if rescored is not None and not np.isnan(rescored).any():
            own_p_values = rescored
        else:
            name = f"version{'s' * (len(served) > 1)} {runs(served)}"
            basis += f" Version {own} cannot be judged on all of them, so the scores that they got stand for it."

    cases = int(outcomes["opens_case"].sum()) or int(hindsight.fraud.sum())
    contenders, gains = [], np.zeros(len(outcomes))
    for its_name, its_p_values, sign in ((name, own_p_values, -1), (f"version {number}", p_values, 1)):
        rows, opened, false = hindsight.sweep(priority, its_p_values).within(cases)
        caught = int(hindsight.fraud[rows].sum()), float(hindsight.worth(True)[rows].sum())
        contenders.append(Contender(its_name, opened, false, *caught, float(worth[rows].sum() / worth.sum())))
        gains[rows] += sign * worth[rows]
    interval = lead_interval(outcomes["entity"], gains, worth)

    since, frauds = date_of(outcomes.select("time").min().item()), int(hindsight.fraud.sum())
    basis = (
        f"Both rank by {priority} the {counted(len(outcomes), f'kept {words.event}')}{f' since {since}' * bool(since)} "
        f"that version {number} has not learned from, with {counted(frauds, f'known {words.fraud}')}."
        f"{basis} Until all {words.labels} have come, verdicts favour the version that served."
    )
    incumbent, challenger = contenders
    return Challenge(
        incumbent, challenger, interval, _verdict(incumbent, challenger, interval, cases, results.unit), basis
    )


def _verdict(incumbent: Contender, challenger: Contender, interval: Interval, cases: int, what: str) -> Note:
    outcome = "catches more than" if interval.low > 0 else "catches less than" if interval.high < 0 else "is level with"
    low, high, difference = (f"{100 * each:+.1f}" for each in (*interval, challenger.share - incumbent.share))
    return Note(
        f"{challenger.name.capitalize()} {outcome} {incumbent.name}{', as far as can be told' * ('level' in outcome)}",
        f"With {counted(cases, 'case')} each, it catches {percent(challenger.share)} of the {what}, against "
        f"{percent(incumbent.share)}. The difference is {difference} points (95% interval {low} to {high}).",
    )
