"""`stream-icp report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_icp.cli import flags
from stream_icp.cli.describe import print_json
from stream_icp.cli.settings import load_settings
from stream_icp.cli.signals import clean_up_on_signal
from stream_icp.errors import InputError
from stream_icp.evaluation.wording import visible

if TYPE_CHECKING:
    from stream_icp.evaluation.report import Report


@flags.takes("store report segment compare label_delay redact verbose config")
def report(as_json: flags.Json = False, **given: Any) -> None:
    """Say how a live store has done, week by week, or compare a held version with the active one."""
    settings = load_settings(**given)

    from stream_icp.evaluation.live import report_on
    from stream_icp.feedback.store import Store

    store = Store(settings.require("store"))
    store.require()
    challenger = (
        None if settings.compare is None else store.number_of(settings.compare, "--compare", store.pointer().held_fit)
    )
    if settings.report:
        from stream_icp.evaluation.page import check_destination

        if settings.report.resolve().is_relative_to(store.path.resolve()):
            raise InputError(f"The report cannot be written into the store, {store.path}. Choose another folder.")
        check_destination(settings.report, given["config"])
    with clean_up_on_signal():
        result = report_on(store, settings.segment, challenger, settings.redact, settings.label_delay)
    show(result, settings.report, settings.verbose, as_json)


def show(result: "Report", page: Path | None, verbose: bool, as_json: bool) -> None:
    """Print a report, and write its page if one is asked for."""
    from stream_icp.evaluation.document import as_document
    from stream_icp.evaluation.terminal import print_report

    try:
        if page:
            from stream_icp.evaluation.page import write_page

            write_page(result, page)  # first, so that a closed pipe does not cost the page
    finally:
        if as_json:
            print_json(as_document(result))
        else:
            print_report(result, verbose)
    if page and not as_json:
        print(visible(f"Report: {page}"))
