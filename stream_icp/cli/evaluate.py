"""`stream-icp evaluate`."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_icp.cli import flags
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.report import show
from stream_icp.cli.settings import load_settings
from stream_icp.cli.signals import clean_up_on_signal
from stream_icp.errors import InputError
from stream_icp.inputs.options import ReadOptions
from stream_icp.models.settings import FitSettings
from stream_icp.streaming.settings import StreamSettings

_WINDOW = typer.Option("--window", metavar="N", help="Describe this window size rather than the recommended one.")
_REFIT_INTERVAL = typer.Option("--refit-interval", metavar="DURATION", help="Least time between refits.  [default: 7d]")
_WEEK = 7 * 86_400


@flags.takes(
    f"label report output segment {flags.COLUMNS} model preset seed",
    "alpha cases budget priority block procedure confidence",
    f"review_delay recalibrate_every reasons redact verbose config {flags.READING}",
)
def evaluate(
    history: flags.History,
    window: Annotated[int | None, _WINDOW] = None,
    refit_interval: Annotated[str | None, _REFIT_INTERVAL] = None,
    as_json: flags.Json = False,
    **given: Any,
) -> None:
    """Backtest on labelled history: the money caught, the cases a day, and how many are false."""
    settings = load_settings(**given, window=window, refit_interval=refit_interval)
    label_column, roles = settings.require("label"), settings.roles(time_alone=settings.budget is not None)
    if settings.budget and roles is None:
        raise InputError("--budget counts cases a day, so it needs --time, the column that holds each event's time.")
    has_entity = bool(roles and roles.entity)
    has_amount = bool(roles and roles.amount and (has_entity or roles.amount not in settings.ignore))
    stream = settings.part(StreamSettings).for_model(
        has_entity=has_entity, has_amount=has_amount, defaults_to_online=has_entity
    )
    if "refit_interval" not in settings.model_fields_set:  # a worker's daily refits would take seven times as long
        stream = stream.model_copy(update={"refit_interval": _WEEK})
    if not settings.label_time and (given["review_delay"] or refit_interval or given["recalibrate_every"]):
        raise InputError("Verdicts, refits and recalibration are replayed only with --label-time.")

    from stream_icp.evaluation.backtest import run_backtest
    from stream_icp.evaluation.evaluation import evaluate_backtest
    from stream_icp.evaluation.segments import read_segments
    from stream_icp.streaming.outputs.folder import OutputFolder
    from stream_icp.streaming.outputs.redaction import GIVES_AMOUNT_AWAY, Redaction

    redaction = Redaction(settings.redact)
    if settings.priority == "money" and redaction.covers(settings.amount or ""):
        raise InputError(GIVES_AMOUNT_AWAY)
    if settings.report:
        from stream_icp.evaluation.page import check_destination

        check_destination(settings.report, Path(history), given["config"], settings.model)
    with clean_up_on_signal(), fit_progress() as progress, ExitStack() as stack:
        table = settings.read(history, settings.part(ReadOptions))
        segments = read_segments(table, settings.segment, redaction)
        folder = given["output"] if settings.input else settings.output  # beside `input`, the setting is that of `run`
        output = stack.enter_context(closing(OutputFolder(folder))) if folder else None
        backtest = run_backtest(
            table,
            label_column,
            settings.part(FitSettings),
            id_field=settings.id,
            ignore=settings.ignore,
            time=settings.time_column,
            roles=roles,
            blank_label=settings.blank_label,
            model=settings.model,
            compare_features=settings.verbose or settings.report is not None,
            progress=progress,
        )
        if (currencies := backtest.fitted.pipeline.schema.currency_column) and not redaction.covers(currencies):
            segments |= read_segments(table, [currencies], redaction)
        del table
        result = evaluate_backtest(
            backtest,
            source="standard input" if history == "-" else Path(history).name,
            stream=stream,
            window=settings.window if "window" in settings.model_fields_set else None,
            progress=progress,
            segments=segments,
            review_delay=settings.review_delay,
            output=output,
        )
        if settings.report or settings.verbose:
            _ = result.results.curve  # while there is a progress bar, since it screens again for each budget
    show(result, settings.report, settings.verbose, as_json)
