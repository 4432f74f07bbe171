"""Show how far a fit has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from stream_icp.throttle import Throttle

_LINE_SECONDS = 5.0


@contextmanager
def fit_progress() -> Iterator[Callable[[str, int, int], None]]:
    """A callback for (what, done, total): a bar on a terminal, and elsewhere a line for each new or lasting thing."""
    if not sys.stderr.isatty():
        last, throttle = "", Throttle(_LINE_SECONDS)

        def write(what: str, done: int, total: int) -> None:
            nonlocal last
            if throttle.admits(time.monotonic(), what) or what != last:
                print(f"[{done}/{total}] {what}", file=sys.stderr, flush=True)
            last = what

        yield write
        return
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("reading", total=None)
        yield lambda what, done, total: bar.update(task, description=what, completed=done, total=total)
