"""The report's charts, as SVG documents."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator, PercentFormatter
from numpy.typing import NDArray

from stream_icp.evaluation.curve import NAMES, Curve
from stream_icp.evaluation.hindsight import AMOUNT, MONEY, SUSPICION
from stream_icp.evaluation.phases import Timeline
from stream_icp.evaluation.screening import Screening
from stream_icp.evaluation.uniformity import quantile_band

_INK, _MUTED, _RULE = "#1c2733", "#566573", "#e3e8ed"
_BLUE, _ORANGE, _GREY, _PURPLE = "#1f6fb2", "#d9640d", "#c5ced6", "#8246af"
_MOST_BARS = 60
_STYLE = {
    "text.parse_math": False,
    "svg.hashsalt": "stream-icp",
    "font.size": 9,
    "text.color": _INK,
    "axes.labelcolor": _MUTED,
    "axes.edgecolor": _GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": _RULE,
    "xtick.color": _MUTED,
    "ytick.color": _MUTED,
    "legend.frameon": False,
    "legend.handlelength": 1.3,
    "legend.columnspacing": 1.2,
}


@contextmanager
def _chart(svg: io.BytesIO, width: float, height: float, columns: int = 3) -> Iterator[Axes]:
    """Yield axes in the report's style, whatever the user's matplotlibrc says, then write them to `svg`."""
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure.add_subplot()
        figure.legend(loc="outside upper left", ncols=columns)
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})


def caught_by_cases(curve: Curve, what: str, in_money: bool, width: float) -> bytes:
    """A line for each order, and a dot for the screening itself."""
    styles = {SUSPICION: (_BLUE, "-"), MONEY: (_PURPLE, "-"), AMOUNT: (_MUTED, "--")}
    with _chart(svg := io.BytesIO(), width, 3.4, columns=4 if width > 6 else 2) as axes:
        for order in next(iter(curve.rows.values())):
            (colour, line), sums = styles[order], [row[order].caught * curve.total for row in curve.rows.values()]
            axes.plot(list(curve.rows), sums, line, color=colour, linewidth=2, marker=".", label=NAMES[order])
        if curve.cases:
            cases, caught = curve.cases / (curve.days or 1), curve.caught * curve.total
            axes.plot(cases, caught, "D", color=_ORANGE, markersize=6, clip_on=False, zorder=3, label="as screened")
        axes.set(xscale="log", ylim=(0, 1.03 * curve.total), ylabel=f"{what} caught")
        axes.set_xlabel("cases a day" if curve.days else "cases")
        axes.grid(axis="x")
        axes.xaxis.set_major_locator(FixedLocator(list(curve.rows)))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=not in_money))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        share = axes.secondary_yaxis(
            "right", (partial(np.multiply, 1 / curve.total), partial(np.multiply, curve.total))
        )
        share.yaxis.set_major_formatter(PercentFormatter(1))
    return svg.getvalue()


def inlier_histogram(p_values: NDArray[np.float64], calibration_size: int) -> bytes:
    """Bins hold equally many of the values that a p-value can take, so that a coarse grid draws no false comb."""
    bins = min(20, calibration_size + 1)
    edges = (np.round(np.linspace(0, calibration_size + 1, bins + 1)) + 0.5) / (calibration_size + 1)
    density, _ = np.histogram(p_values, edges, density=True)
    with _chart(svg := io.BytesIO(), 4.6, 3.1) as axes:
        axes.bar(edges[:-1], density, np.diff(edges), align="edge", color=_BLUE, edgecolor="white", label="inliers")
        axes.axhline(1, color=_INK, linestyle="--", linewidth=1, label="expected")
        axes.set(xlabel="p-value", ylabel="density", xlim=(0, edges[-1]), ylim=(0, max(1.5, 1.05 * density.max())))
    return svg.getvalue()


def inlier_quantiles(p_values: NDArray[np.float64], calibration_size: int) -> bytes:
    """A QQ plot on logarithmic axes, because flags are decided among the smallest p-values."""
    count = len(p_values)
    ranks = np.unique(np.geomspace(1, count, 70).round().astype(np.int64))
    expected = ranks / (count + 1)
    corner = 0.7 / (max(count, calibration_size) + 1)
    with _chart(svg := io.BytesIO(), 4.6, 3.1) as axes:
        axes.plot(expected, np.sort(p_values)[ranks - 1], "o", color=_BLUE, markersize=3, zorder=3, label="inliers")
        axes.plot((corner, 1), (corner, 1), color=_INK, linestyle="--", linewidth=1, label="expected")
        low, high = quantile_band(ranks, count, calibration_size)
        axes.fill_between(expected, low, high, color=_GREY, alpha=0.55, linewidth=0, label="95% range")
        axes.set(xscale="log", yscale="log", xlabel="expected p-value", ylabel="observed p-value")
        axes.set(xlim=(corner, 1.1), ylim=(corner, 1.1))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_locator(NullLocator())
    return svg.getvalue()


def flags_over_time(
    screening: Screening, moments: NDArray[np.float64] | None, timeline: Timeline | None, width: float
) -> bytes:
    """Outliers caught and missed above the axis, false flags below. `moments` are the events' Unix times."""
    windows_per_bar = math.ceil(screening.tally.windows / _MOST_BARS)
    span = screening.window_size * windows_per_bar
    starts = np.arange(0, len(screening), span)
    widths = np.minimum(span, len(screening) - starts)
    outlier, flagged = screening.outlier, screening.flagged
    caught, missed, false = (
        np.add.reduceat(mask.astype(int), starts)
        for mask in (outlier & flagged, outlier & ~flagged, ~outlier & flagged)
    )
    with _chart(svg := io.BytesIO(), width, 3.0) as axes:
        for heights, bottom, colour, label in (
            (caught, 0, _BLUE, "caught"),
            (missed, caught, _GREY, "missed"),
            (-false, 0, _ORANGE, "false flags"),
        ):
            axes.bar(starts + widths / 2, heights, 0.86 * widths, bottom, color=colour, label=label)
        axes.axhline(0, color=_MUTED, linewidth=0.8)
        top = max(1, (caught + missed).max())
        axes.set_ylim(-max(1.15 * false.max(), 0.05 * top), top * (1.2 if timeline else 1.05))
        axes.set_ylabel("events per window" if windows_per_bar == 1 else f"events per {windows_per_bar:,} windows")
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):,.0f}"))
        _label_positions(axes, len(screening), moments, width)
        if timeline:
            _mark(axes, timeline.marks)
    return svg.getvalue()


def recall_by_pattern(screening: Screening, timeline: Timeline, width: float) -> bytes:
    """Recall on each pattern: a dot for each window and a line for each phase."""
    hit = screening.flagged
    series = (
        ("known pattern", _BLUE, screening.outlier & ~timeline.new_pattern),
        ("new pattern", _PURPLE, timeline.new_pattern),
    )
    with _chart(svg := io.BytesIO(), width, 3.2) as axes:
        for label, colour, among in series:
            totals, hits = screening.per_window(among), screening.per_window(among & hit)
            windows = np.flatnonzero(totals)
            centres = (windows + 0.5) * screening.window_size
            axes.plot(centres, hits[windows] / totals[windows], "o", color=colour, markersize=3, alpha=0.4)
            phases = [phase for phase in timeline.phases if among[phase.span].any()]
            axes.hlines(
                [hit[phase.span][among[phase.span]].mean() for phase in phases],
                [phase.span.start for phase in phases],
                [phase.span.stop for phase in phases],
                color=colour,
                linewidth=2.5,
                label=label,
            )
        axes.set(ylim=(-0.04, 1.16), yticks=np.linspace(0, 1, 5), ylabel="share of payments caught")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        _label_positions(axes, len(screening), None, width)
        _mark(axes, timeline.marks)
    return svg.getvalue()


def _label_positions(axes: Axes, count: int, moments: NDArray[np.float64] | None, width: float) -> None:
    axes.set_xlim(0, count)
    axes.xaxis.set_major_locator(MaxNLocator(int(width * 0.8), integer=True))
    if moments is None:
        axes.set_xlabel("events screened")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        return
    form = "%Y-%m-%d" if moments[-1] - moments[0] > 10 * 86_400 else "%Y-%m-%d\n%H:%M"

    def label(position: float, _: object) -> str:
        return datetime.fromtimestamp(moments[int(np.clip(position, 0, count - 1))], UTC).strftime(form)

    axes.set_xlabel("events in time order (UTC)")
    axes.xaxis.set_major_formatter(FuncFormatter(label))


def _mark(axes: Axes, marks: Sequence[tuple[int, str]]) -> None:
    for index, (position, label) in enumerate(marks):
        axes.axvline(position, color=_INK, linewidth=0.8, linestyle="--")
        offset, align = ((-4, -2), "right") if index == 0 else ((4, -2), "left")
        axes.annotate(
            label,
            (position, 1),
            offset,
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=align,
            va="top",
        )
