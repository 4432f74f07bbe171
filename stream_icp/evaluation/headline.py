"""The first screen, in sentences for someone who has never heard of a p-value."""

from stream_icp.evaluation.hindsight import MONEY, SUSPICION
from stream_icp.evaluation.intervals import Interval
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.weeks import date_of
from stream_icp.evaluation.wording import Note, money, pace, percent
from stream_icp.features.currencies import currency_warning
from stream_icp.feedback.results.totals import Figures
from stream_icp.plurals import counted
from stream_icp.policy import BUCKET_DAYS

LITTLE = 0.25
"""Catching a smaller share of the frauds than this calls for an explanation."""
_NOTICEABLY_MORE = 1.1


def headline(results: Results) -> str:
    figures, words = results.figures, results.words
    if not figures.frauds:
        caught = f"None of the {counted(figures.events, f'screened {words.event}')} is labelled {words.a_fraud}."
    elif results.in_money:
        fraud = "fraud" if results.waiting_from is None else "known fraud"
        caught = (
            f"Caught {money(figures.caught_money)} of the {money(figures.fraud_money)} at stake in {fraud} "
            f"({percent(figures.money_share)}), and missed {money(figures.missed_money)}."
        )
    else:
        caught = f"Caught {figures.caught:,} of {counted(figures.frauds, words.fraud)} ({percent(figures.recall)})."
    if not figures.cases:
        return f"{caught} No case was opened."
    work = counted(figures.cases, "case") if results.cases_a_day is None else f"{pace(results.cases_a_day)} cases a day"
    false = "were false alarms, or still lack a verdict" if _verdicts_may_come(results) else "were false alarms"
    return f"{caught} That took {work}, and {percent(figures.false_share)} of the cases {false}."


def particulars(results: Results) -> str:
    """What stands behind the headline."""
    figures, words, sentences = results.figures, results.words, []
    if figures.frauds and results.in_money:
        sentences.append(
            f"Counted in {words.event}s, it caught {figures.caught:,} of {counted(figures.frauds, words.fraud)} "
            f"({percent(figures.recall)}) with {counted(figures.flags, 'flag')}."
        )
    if figures.cases:
        forecast = (
            ""
            if figures.without_forecast
            else f", where {min(figures.expected_false, figures.cases):,.0f} had been forecast"
        )
        sentences.append(
            f"Of {counted(figures.cases, 'case')}, {figures.false_cases:,} held no {words.fraud}{forecast}."
        )
    if figures.blocks:
        false = figures.blocks - figures.confirmed_blocks
        aim = f", at a level of {percent(results.block)}" if results.block else ""
        sentences.append(
            f"Blocks opened {figures.blocks:,} of the cases, {false:,} of them false "
            f"({percent(false / figures.blocks)}{aim})."
        )
    if results.budget:
        used = f", and those for review came to {pace(results.reviews_a_day)}" * bool(figures.blocks)
        sentences.append(f"The budget was {counted(results.budget, 'case')} a day{used}.")
    elif results.level:
        sentences.append(f"The level was {percent(results.level)}.")
    ranges = (
        (f"the share of the {results.unit} caught", results.caught_interval),
        ("the false share", results.false_interval),
    )
    if known := [f"{name} could be {between(interval)}" for name, interval in ranges if interval]:
        sentences.append(f"Allowing for luck, {', and '.join(known)} (95% intervals, by {words.resampled}).")
    return " ".join(sentences)


def between(interval: Interval) -> str:
    return f"{percent(interval.low)} to {percent(interval.high)}"


def out_of_reach(results: Results) -> Note | None:
    """If the level asks for more than the model can give, whatever the threshold."""
    figures, words, level = results.settled, results.words, results.level
    frauds = int(results.settled_outcomes("fraud")["fraud"].sum())
    if level is None or not frauds:
        return None
    held_the_level = figures.false_cases <= level * figures.cases
    if (held_the_level and figures.caught >= LITTLE * figures.frauds) or results.recall_in_hindsight >= LITTLE:
        return None
    if (curve := results.curve) is None:
        return None
    points = [row[SUSPICION] for row in curve.rows.values()]
    within_level = [point.caught for point in points if point.false_share is not None and point.false_share <= level]
    if max(within_level, default=0) >= LITTLE:
        return None
    asked = f"It asks that at most {percent(level)} of cases be false."
    if results.recall_in_hindsight or within_level:
        title = f"No useful threshold reaches the level of {percent(level)}"
        found = f"Even with hindsight, that leaves over three in four {words.fraud}s uncaught."
    else:
        title = f"No threshold reaches the level of {percent(level)}"
        found = f"Even the most suspicious {words.event}s are not {words.a_fraud} that often."
    budget, order = curve.recommended((SUSPICION,) if results.currency_column else (SUSPICION, MONEY))
    point = curve.rows[budget][order]
    gain = (
        f"would have caught {'' if curve.tried else 'up to '}{percent(point.caught)} of the {results.unit}, "
        f"with {percent(point.false_share)} of the cases false{' and no refits' * (results.never_refitted is not None)}"
    )
    if curve.days:
        advice = f"Give it a number of cases a day instead: --budget {budget:g}{' --priority money' * (order == MONEY)}"
    else:
        advice = (
            f"Give it a --budget of cases a day instead, which a backtest can try with --time. One for "
            f"{percent(budget / curve.events)} of the {words.event}s"
        )
    return Note(title, f"{asked} {found} {advice} {gain}.")


def reservations(results: Results) -> list[Note]:
    """What a reader must know before quoting the headline."""
    notes = [_waiting(results), _expired_early(results), _currencies(results), _without_amount(results)]
    notes.append(_over_budget(results))
    notes += [segments.disparity(results.words) for segments in results.segments]
    return [note for note in notes if note]


def comparisons(results: Results) -> list[Note]:
    """The headline beside two ways of doing less."""
    notes, words = [], results.words
    screened = Figures.of(results.totals_of_outcomes)
    if results.share_by_amount is not None:
        text = (
            f"As many cases of simply the largest {words.event}s would have caught {money(results.caught_by_amount)} "
            f"({percent(results.share_by_amount)})"
        )
        if not results.has_all_outcomes:
            text += f" in {scope(results)}, against {money(screened.caught_money)} ({percent(screened.money_share)})"
        notes.append(Note("Beside sorting by amount alone", f"{text}."))
    if results.weeks and (never := results.weeks[-1].never_refitted):
        text = (
            f"These figures are with learning on. The first model alone would have caught "
            f"{percent(results.share_caught(never))}, with {percent(never.false_share)} of its cases false."
        )
        notes.append(Note("Beside never refitting", text))
    return notes


def scope(results: Results) -> str:
    """Which events a store's figures cover, where they need the events themselves."""
    since = date_of(results.outcomes.select("time").min().item() or 0.0)
    kept = f"the {counted(len(results.outcomes), f'newest kept {results.words.event}')}"
    return f"{kept}, since {since}" if since else kept


def _verdicts_may_come(results: Results) -> bool:
    """Whether a case of the waiting weeks has no verdict yet."""
    figures, settled = results.figures, results.settled
    return figures.false_cases - figures.cleared > settled.false_cases - settled.cleared


def _waiting(results: Results) -> Note | None:
    if not (weeks := sum(week.waiting for week in results.weeks[:-1])):
        return None
    words, settled = results.words, results.settled
    text = f"More {words.fraud}s will come to light, most of them missed ones. So expect the share caught to fall."
    if _verdicts_may_come(results):
        text += " The false share may fall too, since a case counts as false until it is confirmed."
    if settled.frauds:
        text += (
            f" The earlier weeks alone give {percent(results.share_caught(settled))} caught, and "
            f"{percent(settled.false_share)} of cases false."
        )
    which = "The last week is" if weeks == 1 else f"The last {weeks} weeks are"
    return Note(f"{which} still waiting for {words.labels}", text)


def _expired_early(results: Results) -> Note | None:
    if not (count := results.figures.expired_early):
        return None
    return Note(
        f"Some {results.words.labels} can never be counted",
        f"{counted(count, results.words.event)} left the store before theirs had had time to come. Raise "
        "--keep-events, or max_kept_megabytes if the store is full.",
    )


def _over_budget(results: Results) -> Note | None:
    """If it shows, and the cases that a budget may have in hand explain it."""
    budget, reviews_a_day = results.budget, results.reviews_a_day
    if not (budget and reviews_a_day) or reviews_a_day <= _NOTICEABLY_MORE * budget:
        return None
    if reviews_a_day * results.days > budget * (results.days + BUCKET_DAYS):
        return None
    return Note(
        "More cases a day than the budget",
        "A budget starts with a day's cases in hand, and saves up on quiet days. Over a longer time that evens out.",
    )


def _currencies(results: Results) -> Note | None:
    if results.currency_column is None or not results.in_money:
        return None
    return Note("The amounts may be in several currencies", currency_warning(results.currency_column))


def _without_amount(results: Results) -> Note | None:
    if not (results.in_money and (count := results.figures.frauds_without_amount)):
        return None
    return Note("Some money is not counted", f"The amount is unknown for {counted(count, results.words.fraud)}.")
