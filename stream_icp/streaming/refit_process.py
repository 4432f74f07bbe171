"""The process in which a worker refits or recalibrates: `python -m stream_icp.streaming.refit_process STORE TASK`."""

import json
import logging
import os
import sys
import threading
from pathlib import Path
from typing import NamedTuple

from stream_icp.errors import StreamICPError
from stream_icp.policy import Cause

logger = logging.getLogger(__name__)

PUBLISHED, NOTHING_TO_DO, HELD = 0, 3, 4
"""Exit statuses. There is nothing to do when another worker or the operator came first, or too few events are kept."""


class Task(NamedTuple):
    """What to make, and the worker's settings and time."""

    cause: Cause
    hold_refits: bool
    alpha: float
    label_delay: float | None
    now: float
    under_drift: bool = False
    """A refit for labels then answers the drift alarm too."""

    @property
    def kind(self) -> str:
        return "recalibration" if self.cause == "schedule" else "refit"


def perform(path: Path, task: Task) -> int:
    """Make a version, and return the exit status."""
    from stream_icp.feedback.store import Store
    from stream_icp.store.versions import SupersededError
    from stream_icp.training.recalibration import TooFewEventsError, recalibrate_recent
    from stream_icp.training.updates import refit

    store = Store(path)
    try:
        with store.making():
            if task.kind == "recalibration":
                made = recalibrate_recent(store, task.label_delay, task.now, cause=task.cause, alpha=task.alpha)
                number = made.number
            elif task.cause == "labels" and not store.pending().changes:
                return NOTHING_TO_DO
            else:
                if task.under_drift:  # the change may be an attack, which the new version takes for normal
                    store.keep_for_a_look(store.pointer().version)
                number = refit(store, hold=task.hold_refits, cause=task.cause)
            if objection := store.folder(number).manifest().learning.objection:
                logger.warning("Version %d is not activated. %s", number, objection)
            return HELD if number in store.pointer().held else PUBLISHED
    except SupersededError:
        return NOTHING_TO_DO
    except TooFewEventsError as error:
        logger.info("The recalibration waits. %s", error)
        return NOTHING_TO_DO


def main(path: Path, task: Task) -> int:
    """Perform a task, and on failure print one line that holds no field value."""
    os.nice(10)  # before the imports, which are a good part of a small refit
    threading.Thread(target=_end_with_worker, daemon=True).start()
    try:
        return perform(path, task)
    except (StreamICPError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    except Exception as error:
        command = "refit" if task.kind == "refit" else "recalibrate --recent"
        print(f"{type(error).__name__}; run `stream-icp {command}` on the store to see more", file=sys.stderr)
        return 1


def _end_with_worker() -> None:
    """The worker holds the other end of standard input, so that closes however the worker dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Task(*json.loads(sys.argv[2]))))
