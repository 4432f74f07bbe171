"""Write a report as one self-contained HTML page."""

import base64
import os
import re
import tempfile
from importlib.metadata import version
from pathlib import Path

import jinja2
from markupsafe import Markup

from stream_icp.errors import InputError, StreamICPError
from stream_icp.evaluation import charts, headline, tables
from stream_icp.evaluation.report import Report
from stream_icp.evaluation.wording import decimal, money, pace, percent, visible
from stream_icp.plurals import counted

_WIDE, _NARROW = 9.6, 4.4


def check_destination(path: Path, *inputs: Path | None) -> None:
    """Raise now, before any long work, if the page cannot be written to `path` or would replace one of `inputs`."""
    try:
        if path.exists():
            if not path.is_file():
                raise InputError(f"The report cannot be written to {path}: it is a folder or a device, not a file.")
            if any(other is not None and other.exists() and path.samefile(other) for other in inputs):
                raise InputError(f"The report would replace its own input, {path}. Choose another file name.")
            path.open("r+b").close()
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        raise InputError(f"The report cannot be written to {path}: {error.strerror}.") from error


def write_page(report: Report, path: Path) -> None:
    """Replace `path` in one step, with a file that only its owner can read: the page holds customer data."""
    page, target = render_page(report).encode(), path.resolve()
    try:
        descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".stream-icp-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(page)
            Path(draft).replace(target)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise StreamICPError(f"The report could not be written to {path}: {error.strerror}.") from error


def render_page(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("stream_icp.evaluation"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else visible(str(value)),
    )
    environment.filters.update(percent=percent, counted=counted, decimal=decimal, visible=visible, number="{:,}".format)
    environment.filters.update(money=money, pace=pace, with_code=_with_code)
    return environment.get_template("report.html").render(
        report=report,
        results=report.results,
        words=report.results.words,
        tally=report.screening and report.screening.tally,
        said=headline,
        tables=tables,
        charts={
            name: f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}" for name, svg in _draw(report).items()
        },
        version=version("stream-icp"),
    )


def _with_code(text: str) -> Markup:
    """A sentence whose flags are set as code, so that no line breaks at their hyphens."""
    parts = re.split(r"(?<!\S)(--[a-z][a-z-]{1,20}(?: money| \d+(?:\.\d+)?)?)\b", visible(text))
    return Markup().join(Markup("<code>{}</code>").format(part) if at % 2 else part for at, part in enumerate(parts))


def _draw(report: Report) -> dict[str, bytes]:
    results, check, drawn = report.results, report.check, {}
    if len(check.p_values):
        drawn["histogram"] = charts.inlier_histogram(check.p_values, check.calibration_size)
        drawn["quantiles"] = charts.inlier_quantiles(check.p_values, check.calibration_size)
    for suffix, width in (("", _WIDE), ("_narrow", _NARROW)):
        if results.curve:
            drawn[f"curve{suffix}"] = charts.caught_by_cases(results.curve, results.unit, results.in_money, width)
        if screening := report.screening:
            drawn[f"flags{suffix}"] = charts.flags_over_time(screening, report.moments, report.timeline, width)
            if report.timeline:
                drawn[f"patterns{suffix}"] = charts.recall_by_pattern(screening, report.timeline, width)
    return drawn
