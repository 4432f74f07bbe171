"""`stream-icp demo`."""

import logging
import shlex
from pathlib import Path
from typing import Annotated, Any

from stream_icp.cli import flags
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import load_settings
from stream_icp.cli.signals import clean_up_on_signal
from stream_icp.demo.folder import deliver, scratch_folder
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, LABEL_TIME_FIELD
from stream_icp.evaluation.wording import visible

_FOLDER = Path("stream-icp-demo")
_REPORT = "report.html"


@flags.takes("config")
def demo(
    out: Annotated[Path | None, flags.flag("out", "DIR", f"Where the demo's files go.  [default: {_FOLDER}]")] = None,
    seed: Annotated[int | None, flags.flag("seed", "N", "The seed of the simulation and the models.")] = None,
    **given: Any,
) -> None:
    """Fit, screen simulated payments on a budget, learn a new pattern of fraud, and write a report."""
    settings = load_settings(**given, out=out, seed=seed)
    if "log_level" not in settings.model_fields_set:
        logging.getLogger("stream_icp").setLevel(logging.ERROR)  # the report says what a worker would warn of
    folder = settings.out or _FOLDER
    with clean_up_on_signal(), scratch_folder(folder) as made, fit_progress() as progress:
        from stream_icp.demo.payments import AMOUNT, CARD, TERMINAL, TIME
        from stream_icp.demo.scenario import EVENTS, HISTORY, LABELS, OUTPUT, QUEUE, STORE, run_demo
        from stream_icp.evaluation.page import write_page
        from stream_icp.evaluation.terminal import print_report

        report = run_demo(Path(made), progress, settings.seed)
        progress("writing the report", 0, 1)
        write_page(report, Path(made) / _REPORT)
        place = deliver(Path(made), folder)

    def path(name: str) -> str:
        return visible(shlex.quote(str(place.absolute() / name if str(place).startswith("-") else place / name)))

    print_report(report)
    if place != folder:
        print(visible(f"{folder} holds files that the demo did not make or that have changed, so it used {place}."))
    print(f"Report: {path(_REPORT)}\nScores, flags and windows: {path(OUTPUT)}\n\nTry next:")
    print(f"  stream-icp models --store {path(STORE)}")
    roles = f"--time {TIME} --entity {CARD} --amount {AMOUNT} --watch {TERMINAL} --label-time {LABEL_TIME_FIELD}"
    columns, own_store = f"{path(HISTORY)} --label {LABEL_FIELD} --id {ID_FIELD} {roles}", f"--store {path('my-store')}"
    print(f"  stream-icp evaluate {columns} {QUEUE}")
    print(f"  stream-icp fit {columns} {own_store}")
    files = f"--input {path(EVENTS)} --labels {path(LABELS)} --output {path('my-output')}"
    print(f"  stream-icp run {own_store} {files} --replay {QUEUE} --keep-events 60d --refit-interval 7d")
