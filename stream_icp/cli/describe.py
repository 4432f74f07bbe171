"""Tell the user what a new version is."""

import json
import math
import shutil
import textwrap
from typing import TYPE_CHECKING, Any

from stream_icp.conformal.procedures import min_flags
from stream_icp.evaluation.wording import percent, visible
from stream_icp.models.summary import FEW_CALIBRATION_INLIERS
from stream_icp.plurals import counted
from stream_icp.streaming.settings import StreamSettings

if TYPE_CHECKING:
    from stream_icp.feedback.store import Store
    from stream_icp.inputs.schema import Schema
    from stream_icp.models.summary import Summary

_BLATANT_SHARE = 0.5
"""The share of frauds that a good model gives the smallest p-value."""
_HIGHEST_USEFUL_LEVEL = 0.5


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


def print_json(document: dict[str, Any]) -> None:
    """It is ASCII, in which a user's text cannot steer the terminal. A sum that has overflowed becomes null."""
    print(json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None), indent=2))


def describe_version(store: "Store", number: int, stream: StreamSettings, verbose: bool = False) -> None:
    """Say whether a version can do its job, and what it was made from. The table of models is `verbose`."""
    manifest = store.folder(number).manifest()
    summary = manifest.summary
    stream = stream.with_procedure(manifest.learning.defaults_to_online)
    if not stream.budget and (problem := _too_small(summary.calibration_inliers, manifest.learning.fraud_rate, stream)):
        say(f"Warning: {problem}")
    if store.pointer().version == number:
        say(f"Version {number} is active in {store.path}.")
    elif store.pointer().held_fit == number:
        say(f"Version {number} is held in {store.path}, and version {store.pointer().version} stays active.")
    say(
        f"Rows: {summary.training_inliers:,} training inliers, {summary.calibration_inliers:,} calibration inliers, "
        f"{counted(summary.outliers, 'labelled outlier')}."
    )
    say(f"Selected: {', '.join(summary.selected)}")
    _resolution(summary.calibration_inliers, stream)
    for warning in summary.warnings:
        if not warning.startswith(FEW_CALIBRATION_INLIERS):  # said above, for this history and these settings
            say(f"Warning: {warning}")
    if verbose:
        _selection(summary)


def _too_small(size: int, fraud_rate: float | None, stream: StreamSettings) -> str | None:
    """Whether history's frauds are too few to pay for the smallest p-value, while a lone one cannot be flagged."""
    from stream_icp.conformal.online import shortfall

    if stream.online:
        flags_alone = shortfall(size, stream.alpha, stream.confidence, stream.allowance) is None
    else:
        flags_alone = min_flags(stream.window, size, stream.alpha) == 1
    if flags_alone or not fraud_rate:
        return None
    lowest_level = 1 / (_BLATANT_SHARE * fraud_rate * (size + 1))
    if lowest_level <= stream.alpha:
        return None
    cure = f"It takes about {lowest_level / stream.alpha:.2g} times as many rows"
    cure += f", or --alpha {math.ceil(100 * lowest_level) / 100:g}." if lowest_level < _HIGHEST_USEFUL_LEVEL else "."
    return (
        f"History is too small for level {stream.alpha:g}. With {percent(fraud_rate)} fraud and {size:,} legitimate "
        f"rows to compare events with, little or nothing will be flagged. {cure}"
    )


def _resolution(size: int, stream: StreamSettings) -> None:
    from stream_icp.conformal.online import shortfall

    needed, smallest = min_flags(stream.window, size, stream.alpha), f"No p-value is below 1/{size + 1:,}."
    window = f"At level {stream.alpha:g}, a window of {counted(stream.window, 'event')}"
    if stream.online:
        say(smallest)
    elif needed == 1:
        say(f"{smallest} {window} can flag a lone outlier (min_flags = 1).")
    else:
        say(f"{smallest} {window} flags nothing unless {needed} of them look extreme (min_flags = {needed}).")
        if alone := int(stream.alpha * (size + 1)):
            say(f"A lone outlier can be flagged in windows of up to {counted(alone, 'event')}.", 2)
    online = stream.online or stream.confidence is not None
    if online and (problem := shortfall(size, stream.alpha, stream.confidence, stream.allowance)):
        say(f"Warning: {problem}")


def describe_columns(schema: "Schema", verbose: bool) -> None:
    """Say how history was read. The names of derived features are `verbose`."""
    from stream_icp.features.derived import derived, key_columns

    keys, features = (key_columns(schema.entities), derived(schema.entities)) if schema.entities else ([], ())
    used = [field for field in schema.fields if field.name not in schema.dropped]
    say(f"Columns used: {len(used)}")
    for kind in dict.fromkeys(field.kind for field in used if field.name not in keys):
        say(f"{kind}: {', '.join(f.name for f in used if f.kind == kind and f.name not in keys)}", 2)
    for key in keys:
        names = [feature.name for feature in features if feature.key == key and feature.name not in schema.dropped]
        listed = ", ".join(names) if verbose else f"{counted(len(names), 'feature')} of its past"
        say(f"{key}, used only to compute: {listed if names else 'nothing'}", 2)
    unused = {feature.name for feature in features}
    dropped = {name: reason for name, reason in schema.dropped.items() if name not in unused}
    if dropped:
        say(f"Columns dropped: {len(dropped)}")
    for name, reason in dropped.items():
        say(f"{name}: {reason}", 2)
    for note in schema.notes:
        say(f"Note: {note}")


def _selection(summary: "Summary") -> None:
    say(f"Leaderboard ({summary.criterion}):")
    width = max((len(entry.name) for entry in summary.leaderboard), default=0)
    for entry in summary.leaderboard:
        value = "" if entry.value is None else f"{entry.value:.3f}"
        print(visible(f"  {entry.name:<{width}}  {entry.kind:<9}  {value:>6}  {entry.role}".rstrip()))
    for reason in summary.reasons:
        say(reason, 2)
    if summary.informativeness is not None:
        say(f"Informativeness ratio: {summary.informativeness:.3g} (weighting by u1 tends to help only below 1).")


def say_if_held(store: "Store", number: int) -> None:
    """Also pass on what the gate has against a version that is active all the same."""
    objection = store.folder(number).manifest().learning.objection
    if number in store.pointer().held:
        advice = f"`stream-icp models` compares it, and `--activate {number}` approves it."
        say(" ".join(filter(None, [f"Version {number} is held, not activated.", objection, advice])))
    elif objection:
        say(f"Warning: {objection}")
