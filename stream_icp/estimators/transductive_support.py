"""What the two transductive estimators share: input checks, the seed and the progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import validate_data

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.procedures import Seed, generator
from stream_icp.conformal.transductive import Progress, silent
from stream_icp.errors import InputError


def features(estimator: Any, table: Any, fitting: bool) -> Floats:
    """`table` as a finite matrix. Fitting records its columns on `estimator`; later tables must have the same."""
    try:
        rows: Floats = validate_data(
            estimator, table, reset=fitting, dtype=np.float64, copy=True, ensure_min_samples=int(fitting)
        )
    except (TypeError, ValueError) as error:
        cause = " ".join(str(error).partition("\n")[0].split()).rstrip(".:")
        raise InputError(f"X must be a table of finite numbers, with the same columns each time: {cause}.") from None
    return rows


def label_vector(y: Any, size: int) -> NDArray[Any]:
    """`y` as one label for each of `size` rows."""
    labels = np.asarray(y)
    if labels.shape != (size,):
        raise InputError(f"y must hold one label for each of the {size} rows of X, but has shape {labels.shape}.")
    return labels


def draw_seed(random_state: Seed) -> int:
    """One seed for all later refits, so that a fitted estimator always gives a row the same p-value."""
    return int(generator(random_state).integers(2**31))


@contextmanager
def reporting(progress: bool | Progress) -> Iterator[Progress]:
    """The user's callback, or for True one that draws a bar when standard error is a terminal or a notebook."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else silent
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield silent
        return
    with Bar(console=console, transient=True) as bar:
        task = bar.add_task("TCV+", total=None)
        yield lambda stage, done, total: bar.update(task, description=f"TCV+ {stage}", completed=done, total=total)
