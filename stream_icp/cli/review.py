"""`stream-icp review`."""

import itertools
from pathlib import Path
from typing import Annotated, Any

from stream_icp.cli import flags
from stream_icp.cli.describe import say
from stream_icp.cli.settings import load_settings
from stream_icp.errors import InputError
from stream_icp.plurals import counted


@flags.takes("store config")
def review(
    top: Annotated[int | None, flags.flag("top", "N", "How many rows to list.")] = None,
    output: Annotated[Path | None, flags.flag("output", "FILE.csv", "Where to write them.")] = None,
    **given: Any,
) -> None:
    """List the most suspicious calibration rows, for an analyst to label and give to `refit --labels`."""
    settings = load_settings(**given, top=top, output=output)
    path: Path = settings.require("output")
    if path.is_dir():
        raise InputError(f"--output must be a file, such as review.csv, and {path} is a folder.")

    from stream_icp.cli.review_file import review_csv
    from stream_icp.feedback.review import suspects
    from stream_icp.feedback.store import Store
    from stream_icp.store.disk import open_private

    models = Store(settings.require("store"))
    found = suspects(models, settings.top)
    content, number, schema = review_csv(found), found.version.number, found.version.pipeline.schema
    if path.is_file() and path.stat().st_size:  # it may hold an analyst's work
        names = (path.with_stem(f"{path.stem}.previous-{count}") for count in itertools.count(1))
        say(f"Moved the earlier {path} to {path.rename(next(name for name in names if not name.exists()))}.")
    with open(path, "wb", opener=open_private) as file:
        file.write(content)
    held = number != models.pointer().version
    say(
        f"{path} lists the {counted(len(found.tickets), 'most suspicious calibration row')} of version {number}"
        f"{', which is held,' * held} that have no label yet."
    )
    say(
        f"In the column {schema.label}, write {schema.outlier_value or 1} for an outlier and "
        f"{schema.inlier_value or int(schema.outlier_value == '0')} for an inlier, or leave it blank. Then run "
        f"`stream-icp refit --store {models.path} --labels {path}`"
        f"{', and `stream-icp recalibrate --recent` again' * held}."
    )
