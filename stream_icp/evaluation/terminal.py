"""Print a report. Everything goes through `Text`, so that nothing in it is read as markup."""

import textwrap
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stream_icp.evaluation import tables
from stream_icp.evaluation.headline import headline, particulars
from stream_icp.evaluation.report import Contribution, Report
from stream_icp.evaluation.screening import Tally
from stream_icp.evaluation.suspects import Suspect
from stream_icp.evaluation.wording import Note, decimal, percent, visible

_FLAGS = 3
_LONGEST_CELL = 40
_SIDE_BY_SIDE = 78
_LEGEND = (
    "recall: share of outliers flagged. pooled: false cases over all cases, which online holds to the level (n/a: "
    "there were none). FDP: the false share of each window, averaged, which windowed procedures hold. For them, each "
    "flag is a case."
)


def print_report(report: Report, verbose: bool = False) -> None:
    """Print the answer, then what the checks found and how it came about. Comparisons are only `verbose`."""
    console, results = Console(highlight=False), report.results
    _notes(console, [*report.doubts, report.out_of_reach])
    _paragraph(console, headline(results), particulars(results))
    _notes(console, [report.challenge and report.challenge.verdict, *report.comparisons, *report.reservations])
    if report.challenge:
        _print(console, _table(tables.challenge(report.challenge, results)))
        _paragraph(console, "", report.challenge.basis)
    if len(results.weeks) > 2 or (results.weeks and results.waiting_from is not None):
        _print(console, _table(tables.weeks(results)))
    if (verbose or report.out_of_reach) and results.curve:
        how = "Each --budget, without refits:" if results.curve.tried else "One threshold each, chosen with hindsight:"
        _paragraph(console, "", how)
        _print(console, _table(tables.budgets(results.curve)))
    for segments in results.segments:
        _print(console, _table(tables.segments(segments, results)))
    if report.timeline:
        _print(console, _flags(report.suspects))
    if report.screening and not (tally := report.screening.tally).online:
        mean = f"the level applies to the mean false share per window, which was {percent(tally.mean_fdp)}"
        _paragraph(console, "", f"With {tally.rule}, {mean}.")
    _notes(console, [note for note in (*report.advice, *report.findings) if verbose or not note.minor])
    _paragraph(console, f"{report.title}.", report.setup)
    if report.comparison:
        if dropped := "; ".join(f"{name} ({reason})" for name, reason in results.schema.dropped.items()):
            _paragraph(console, "Columns left out:", dropped)
        if verbose:
            _print_comparison(console, report)
        else:
            _paragraph(
                console, "", "--verbose and --report compare other budgets, levels, windows, models and features."
            )


def _notes(console: Console, notes: Iterable[Note | None]) -> None:
    for note in filter(None, notes):
        _paragraph(console, f"{note.title}.", note.text)


def _print(console: Console, table: Table) -> None:
    """A table that is wider than the terminal runs over, since cutting it would lose digits."""
    width = console.measure(table, options=console.options.update_width(10_000)).maximum
    Console(highlight=False, width=max(width, console.width)).print(table)
    console.print()


def _table(grid: tables.Grid) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for at, heading in enumerate(grid.headings):
        longest = max(len(cell) for cell in (*heading.split(), *(row.cells[at] for row in grid.rows)))
        wrapped = "\n".join(textwrap.wrap(visible(heading, _LONGEST_CELL), max(longest, 6)))
        table.add_column(Text(wrapped), justify="right" if at else "left")
    for row in grid.rows:
        table.add_row(*(Text(visible(cell, _LONGEST_CELL)) for cell in row.cells))
    return table


def _print_comparison(console: Console, report: Report) -> None:
    _paragraph(console, "Selected:", ", ".join(report.summary.selected))
    names = list(report.comparison)
    for together in [names] if console.width >= _SIDE_BY_SIDE else [[name] for name in names]:
        _print(console, _comparison(report, together))
    _paragraph(console, "", f"Without refits. {_LEGEND}")
    if report.contributions:
        _print(console, _contributions(report.contributions))


def _paragraph(console: Console, lead: str, text: str) -> None:
    """In a file or a pipe, a paragraph stays on one line."""
    paragraph = Text.assemble((visible(lead), "bold"), " " if lead else "", visible(text))
    console.print(paragraph, end="\n\n", soft_wrap=not console.is_terminal)


def _comparison(report: Report, names: list[str]) -> Table:
    def cells(recall: str, fdp: str, pooled: str) -> str:
        return f"{recall:>6}{fdp:>6}{pooled:>7}"

    def figures(tally: Tally) -> str:
        return cells(
            percent(tally.recall), "-" if tally.online else percent(tally.mean_fdp), percent(tally.false_case_share)
        )

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column("level", justify="right")
    table.add_column("window", justify="right")
    for name in names:
        table.add_column(Text(name.replace(" ", "\n", 1) + "\n" + cells("recall", "FDP", "pooled")), justify="right")
    for level, rows in report.levels.items():
        for row in rows:
            style = "bold" if report.screening and row[0] == report.screening.tally else None
            shown = [figures(tally) for name, tally in zip(report.comparison, row, strict=True) if name in names]
            table.add_row(f"{level:g}", "online" if row[0].online else f"{row[0].window_size:,}", *shown, style=style)
        table.add_section()
    return table


def _flags(suspects: list[Suspect]) -> Table:
    table = Table("top flags", "p-value", "strongest reason", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for suspect in suspects[:_FLAGS]:
        reason = " ".join(suspect.reasons[0]) if suspect.reasons else ""
        table.add_row(Text(visible(suspect.id)), decimal(suspect.p_value), Text(visible(reason)))
    return table


def _contributions(contributions: list[Contribution]) -> Table:
    title = f"one quick model, with {contributions[0].tally.rule}"
    table = Table(title, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("recall", "pooled", "average precision"):
        table.add_column(heading, justify="right")
    for name, tally, precision in contributions:
        table.add_row(name, percent(tally.recall), percent(tally.false_case_share), f"{precision:.2f}")
    return table
