"""Print a report. Everything goes through `Text`, so that nothing in it is read as markup."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stream_icp.evaluation.phases import Timeline
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.screening import Tally
from stream_icp.evaluation.suspects import Suspect
from stream_icp.evaluation.weeks import Week
from stream_icp.evaluation.wording import counted, decimal, percent, visible

_FLAGS = 3
_SIDE_BY_SIDE = 78
_LEGEND = (
    "recall: share of outliers flagged. pooled: false cases over all cases, which online holds to the level (n/a: "
    "there were none). FDP: the false share of each window, averaged, which windowed procedures hold. For them, each "
    "flag is a case."
)


def print_report(report: Report, verbose: bool = False) -> None:
    """Print the answer and what to do about it, then how it was found. Comparisons are only `verbose`."""
    console = Console(highlight=False)
    verdict, tally = report.verdict, report.screening.tally
    _paragraph(
        console,
        verdict.headline,
        f"At {tally.aim} with {tally.rule}: {counted(tally.flags, 'flag')}, recall "
        f"{percent(tally.recall)}, realised false share {percent(tally.false_share)}"
        + ("." if tally.online else f" (mean per window {percent(tally.mean_fdp)})."),
    )
    for note in (*report.findings, *verdict.notes):
        if verbose or not note.on_comparison:
            _paragraph(console, f"{note.title}.", note.text)
    _paragraph(console, f"{report.title}.", report.setup)
    tables = [_weeks(report.weeks)] if report.weeks else []
    if report.timeline:
        tables += [_phases(report.timeline), _flags(report.suspects)]
    for table in tables:
        console.print(table)
        console.print()
    if report.comparison:
        if dropped := "; ".join(f"{name} ({reason})" for name, reason in report.schema.dropped.items()):
            _paragraph(console, "Columns left out:", dropped)
        if verbose:
            _print_comparison(console, report)
        else:
            _paragraph(console, "", "--verbose and --report compare other levels, windows, models and features.")


def _print_comparison(console: Console, report: Report) -> None:
    _paragraph(console, "Selected:", ", ".join(report.summary.selected))
    names = list(report.comparison)
    for together in [names] if console.width >= _SIDE_BY_SIDE else [[name] for name in names]:
        console.print(_comparison(report, together))
        console.print()
    _paragraph(console, "", f"Without refits. {_LEGEND}")
    if report.contributions:
        console.print(_contributions(report))
        console.print()


def _weeks(weeks: list[Week]) -> Table:
    table = Table("from", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("frauds", "recall", "false\nshare", "never refitted:\nrecall", "false\nshare"):
        table.add_column(heading, justify="right")
    table.add_column("new versions")
    for name, learning, never, changes in weeks:
        shares = learning.recall, learning.false_share, never.recall, never.false_share
        table.add_row(name, f"{learning.frauds:,}", *map(percent, shares), changes)
    return table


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
            style = "bold" if row[0] == report.screening.tally else None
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


def _contributions(report: Report) -> Table:
    title = f"one quick model, with {report.screening.tally.rule}"
    table = Table(title, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("recall", "pooled", "average precision"):
        table.add_column(heading, justify="right")
    for name, tally, precision in report.contributions:
        table.add_row(name, percent(tally.recall), percent(tally.false_case_share), f"{precision:.2f}")
    return table


def _phases(timeline: Timeline) -> Table:
    def share(count: int, total: int) -> str:
        return f"{percent(count / total)} of {total:,}" if total else "-"

    table = Table("phase", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("recall on the\nknown pattern", "recall on the\nnew pattern", "false share\nof flags"):
        table.add_column(heading, justify="right")
    for phase in timeline.phases:
        table.add_row(phase.name, share(*phase.known), share(*phase.new), share(*phase.false))
    return table
