"""A report for programs, as `--json` prints it. Programs rely on its keys: add to them, and never change one."""

from typing import Any

from stream_icp.evaluation.baselines import BINARY, DETECTOR, ONE_CLASS
from stream_icp.evaluation.challenger import Challenge
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.segments import Segment
from stream_icp.feedback.results.totals import Figures

_MODELS = {"first_model": DETECTOR, "random_forest": BINARY, "isolation_forest": ONE_CLASS}


def as_document(report: Report) -> dict[str, Any]:
    """What is unknown or does not apply is `None`."""
    results = report.results
    notes = [*report.doubts, report.out_of_reach, *report.comparisons, *report.reservations, *report.advice]
    return {
        "level": results.level,
        "budget": results.budget,
        "in_money": results.in_money,
        **_figures(results.figures, results.cases_a_day, results),
        "share_caught_interval": results.caught_interval,
        "false_share_interval": results.false_interval,
        "too_many_small_p_values": report.check.adds_false_flags,
        "baselines": {
            "amount_alone": results.share_by_amount,
            "never_refitted": results.share_never_refitted,
            **{key: report.single_models.get(name) for key, name in _MODELS.items()},
        },
        "weeks": [
            {"week": week.name, "waiting": week.waiting, **_figures(week.figures, week.cases_a_day, results)}
            for week in results.weeks[:-1]
        ],
        "segments": {
            each.column: [{"value": row.value, **_counts(row, results)} for row in each.rows]
            for each in results.segments
        },
        "challenger": report.challenge and _challenge(report.challenge),
        "notes": [f"{note.title}. {note.text}" for note in (*notes, *report.findings) if note],
    }


def _counts(figures: Figures | Segment, results: Results) -> dict[str, Any]:
    return {
        "events": figures.events,
        "frauds": figures.frauds,
        "caught": figures.caught,
        "fraud_money": figures.fraud_money if results.in_money else None,
        "caught_money": figures.caught_money if results.in_money else None,
        "cases": figures.cases,
        "false_cases": figures.cases - figures.confirmed,
    }


def _figures(figures: Figures, cases_a_day: float | None, results: Results) -> dict[str, Any]:
    return {
        **_counts(figures, results),
        "flags": figures.flags,
        "expected_false_cases": None if figures.without_forecast else min(figures.expected_false, figures.cases),
        "blocked_cases": figures.blocks,
        "false_blocked_cases": figures.blocks - figures.confirmed_blocks,
        "cases_a_day": cases_a_day,
        "share_caught": results.share_caught(figures),
        "false_share": figures.false_share,
    }


def _challenge(challenge: Challenge) -> dict[str, Any]:
    return {
        "share_caught": challenge.challenger.share,
        "incumbent_share_caught": challenge.incumbent.share,
        "lead_interval": challenge.interval,
    }
