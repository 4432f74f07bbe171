"""`stream-icp explain`."""

import gc
from typing import Annotated, Any

import typer

from stream_icp.cli import flags
from stream_icp.cli.settings import load_settings
from stream_icp.cli.signals import clean_up_on_signal

_REASONS = 5


@flags.takes("store redact config")
def explain(
    id_: Annotated[str, typer.Argument(metavar="ID", help="The id of a kept event.")],
    reasons: Annotated[int | None, typer.Option(metavar="N", help=f"How many reasons.  [default: {_REASONS}]")] = None,
    **given: Any,
) -> None:
    """Say why a kept event was flagged or passed: its p-value, threshold, version, case, label and reasons."""
    settings = load_settings(**given, reasons=reasons)

    from stream_icp.evaluation.explanation import explain as explain_event
    from stream_icp.feedback.store import Store

    store = Store(settings.require("store"))
    store.require()
    gc.freeze()  # or loading the models has the collector walk all that the imports made
    with clean_up_on_signal():
        answer, facts = explain_event(store, id_, reasons or max(settings.reasons, _REASONS), settings.redact)
    print(answer)
    for heading, fact in facts:
        print(f"  {heading:<11}{fact}")
