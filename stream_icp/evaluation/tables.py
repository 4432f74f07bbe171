"""The tables of results, as text, so that the terminal and the page show the same figures."""

from typing import NamedTuple

from stream_icp.evaluation.challenger import Challenge
from stream_icp.evaluation.curve import NAMES, Curve
from stream_icp.evaluation.results import Results
from stream_icp.evaluation.segments import Segments
from stream_icp.evaluation.weeks import Week
from stream_icp.evaluation.wording import money, pace, percent


class GridRow(NamedTuple):
    cells: list[str]
    style: str = ""


class Grid(NamedTuple):
    """The first column names each row."""

    headings: list[str]
    rows: list[GridRow]


def weeks(results: Results) -> Grid:
    is_live, rows = results.waiting_from is not None, []
    for week in results.weeks:
        figures, never = week.figures, week.never_refitted
        row = {"week from": week.name}
        if results.in_money:
            row |= {"money caught": money(figures.caught_money), "money missed": money(figures.missed_money)}
        else:
            row |= {f"{results.unit} caught": f"{figures.caught:,}", "missed": f"{figures.frauds - figures.caught:,}"}
        row["share caught"] = percent(results.share_caught(figures))
        row |= {"cases": f"{figures.cases:,}", "a day": pace(week.cases_a_day)}
        if is_live:
            row |= {"confirmed": f"{figures.confirmed:,}", "cleared": f"{figures.cleared:,}"}
        row |= {"false": percent(figures.false_share), "forecast": percent(figures.forecast_share)}
        if never:
            row["caught without refits"] = percent(results.share_caught(never))
            row["false without refits"] = percent(never.false_share)
        if is_live or never:
            row["versions"] = week.versions
        if is_live:
            row[results.words.labels] = "" if week is results.weeks[-1] else _state(week)
        rows.append(row)
    return _grid(rows, [*("waiting" * week.waiting for week in results.weeks[:-1]), "chosen"])


def budgets(curve: Curve) -> Grid:
    rows = []
    for budget, points in curve.rows.items():
        row = {"cases a day" if curve.days else "cases": f"{budget:,g}"}
        for order, point in points.items():
            row |= {
                f"caught {NAMES[order]}": percent(point.caught),
                f"false {NAMES[order]}": percent(point.false_share),
            }
        rows.append(row)
    return _grid(rows)


def segments(by_value: Segments, results: Results) -> Grid:
    words, rows = results.words, []
    for each in by_value.rows:
        row = {
            "": each.value,
            f"{words.event}s": f"{each.events:,}",
            f"{words.honest}s flagged": _share(each.honest_flagged, each.honest),
            f"{words.honest}s suspicious": _share(each.honest_suspicious, each.honest),
            f"{words.fraud}s": f"{each.frauds:,}",
            f"{words.fraud}s caught": _share(each.caught, each.frauds),
        }
        if results.in_money:
            missed = max(each.fraud_money - each.caught_money, 0.0)
            row |= {"money caught": money(each.caught_money), "money missed": money(missed)}
        rows.append(row | {"cases": f"{each.cases:,}", "false": _share(each.cases - each.confirmed, each.cases)})
    grid = _grid(rows)
    return grid._replace(headings=[by_value.column, *grid.headings[1:]])


def challenge(challenged: Challenge, results: Results) -> Grid:
    rows = []
    for each in (challenged.incumbent, challenged.challenger):
        row = {"model": each.name, "cases": f"{each.cases:,}", "false": _share(each.false_cases, each.cases)}
        row[f"{results.words.fraud}s caught"] = f"{each.caught:,}"
        if results.in_money:
            row["money caught"] = money(each.caught_money)
        rows.append(row | {"share caught": percent(each.share)})
    return _grid(rows)


def _state(week: Week) -> str:
    return "cut short" if week.figures.expired_early else "waiting" if week.waiting else "settled"


def _share(count: int, total: int) -> str:
    return percent(count / total if total else None)


def _grid(rows: list[dict[str, str]], styles: list[str] | None = None) -> Grid:
    styled = zip(rows, styles or [""] * len(rows), strict=True)
    return Grid(list(rows[0]), [GridRow(list(row.values()), style) for row, style in styled])
