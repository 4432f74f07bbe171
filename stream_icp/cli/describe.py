"""Tell the user what a new version is."""

import shutil
import textwrap
from typing import TYPE_CHECKING

from stream_icp.conformal.procedures import Procedure, min_flags
from stream_icp.evaluation.wording import visible
from stream_icp.streaming.settings import StreamSettings

if TYPE_CHECKING:
    from stream_icp.feedback.store import Store
    from stream_icp.inputs.schema import Schema
    from stream_icp.models.summary import Summary


def say(text: str, indent: int = 0) -> None:
    """Print a paragraph, in which a user's text cannot steer the terminal."""
    width = min(shutil.get_terminal_size((120, 0)).columns, 120)
    first, rest = " " * indent, " " * (indent + 2 if indent else 0)
    print(
        textwrap.fill(
            visible(text),
            width,
            initial_indent=first,
            subsequent_indent=rest,
            break_long_words=False,
            break_on_hyphens=False,
        )
    )


def describe_version(store: "Store", number: int, stream: StreamSettings, columns: bool = False) -> None:
    """Print a version's columns if asked, its selection, and what its resolution allows."""
    manifest = store.folder(number).manifest()
    summary = manifest.summary
    if columns:
        _columns(manifest.schema)
    _selection(summary)
    _resolution(summary.calibration_inliers, stream)
    for warning in summary.warnings:
        say(f"Warning: {warning}")
    if store.pointer().version == number:
        say(f"Version {number} is active in {store.path}.")


def _resolution(size: int, stream: StreamSettings) -> None:
    from stream_icp.conformal.online import shortfall

    needed = min_flags(stream.window, size, stream.alpha)
    if stream.procedure is Procedure.ONLINE:
        say(f"Resolution: no p-value is below 1/{size + 1:,}.")
    else:
        say(
            f"Resolution: no p-value is below 1/{size + 1:,}, so at level {stream.alpha:g} a window of "
            f"{stream.window:,} events flags at least {needed} or none (min_flags = {needed})."
        )
        if needed > 1 and (alone := int(stream.alpha * (size + 1))):
            say(f"A lone outlier can be flagged in windows of up to {alone:,} events.", 2)
    online = stream.procedure is Procedure.ONLINE or stream.confidence is not None
    if online and (problem := shortfall(size, stream.alpha, stream.confidence, stream.allowance)):
        say(f"Warning: {problem}")


def _columns(schema: "Schema") -> None:
    from stream_icp.features.derived import derived, key_columns

    keys, features = (key_columns(schema.entities), derived(schema.entities)) if schema.entities else ([], ())
    used = [field for field in schema.fields if field.name not in schema.dropped]
    say(f"Columns used: {len(used)}")
    for kind in dict.fromkeys(field.kind for field in used if field.name not in keys):
        say(f"{kind}: {', '.join(f.name for f in used if f.kind == kind and f.name not in keys)}", 2)
    for key in keys:
        names = [feature.name for feature in features if feature.key == key and feature.name not in schema.dropped]
        say(f"{key}, used only to compute: {', '.join(names) or 'nothing'}", 2)
    unused = {feature.name for feature in features}
    dropped = {name: reason for name, reason in schema.dropped.items() if name not in unused}
    if dropped:
        say(f"Columns dropped: {len(dropped)}")
    for name, reason in dropped.items():
        say(f"{name}: {reason}", 2)
    for note in schema.notes:
        say(f"Note: {note}")


def _selection(summary: "Summary") -> None:
    say(
        f"Rows: {summary.training_inliers:,} training inliers, {summary.calibration_inliers:,} calibration inliers, "
        f"{summary.outliers:,} labelled outliers."
    )
    say(f"Leaderboard ({summary.criterion}):")
    width = max((len(entry.name) for entry in summary.leaderboard), default=0)
    for entry in summary.leaderboard:
        value = "" if entry.value is None else f"{entry.value:.3f}"
        print(visible(f"  {entry.name:<{width}}  {entry.kind:<9}  {value:>6}  {entry.role}".rstrip()))
    say(f"Selected: {', '.join(summary.selected)}")
    for reason in summary.reasons:
        say(reason, 2)
    if summary.informativeness is not None:
        say(f"Informativeness ratio: {summary.informativeness:.3g} (weighting by u1 tends to help only below 1).")
