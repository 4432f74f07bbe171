"""`stream-icp recalibrate`."""

import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_icp.cli import flags
from stream_icp.cli.describe import describe_version, say, say_if_held
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import Settings, load_settings
from stream_icp.errors import InputError
from stream_icp.inputs.options import ReadOptions
from stream_icp.plurals import counted
from stream_icp.policy import FEWEST_FRAUDS
from stream_icp.streaming.settings import StreamSettings

if TYPE_CHECKING:
    from stream_icp.inputs.schema import Schema
    from stream_icp.store.examples import Examples


@flags.takes("store recent label_delay alpha blank_label verbose config", flags.READING)
def recalibrate(
    fresh: Annotated[
        str | None, typer.Argument(metavar="[FRESH]", help="A random sample of recent events, best with labels.")
    ] = None,
    **given: Any,
) -> None:
    """Replace the calibration inliers with those of a fresh random sample, as a new version."""
    settings = load_settings(**given)
    if (fresh is None and not settings.recent) or (fresh is not None and given["recent"]):
        raise InputError("Give either a file with a fresh sample, or --recent for one of the kept events.")

    from stream_icp.feedback.store import Store
    from stream_icp.training import recalibration

    models = Store(settings.require("store"))
    schema, alpha = models.active().usable().schema, settings.alpha
    sample = None if fresh is None else _read_sample(fresh, schema, settings)
    with fit_progress() as progress:
        if sample is None:
            result = recalibration.recalibrate_recent(models, settings.label_delay, time.time(), progress, alpha=alpha)
        else:
            result = recalibration.recalibrate(models, sample, schema, progress, alpha=alpha)
    if result.known_outliers:
        say(f"Left out of calibration: {counted(result.known_outliers, 'known outlier')}.")
    describe_version(models, result.number, settings.part(StreamSettings), settings.verbose)
    say_if_held(models, result.number)
    if sample is None and not result.was_judged:
        say(f"Warning: with fewer than {FEWEST_FRAUDS} known frauds, the cost in recall cannot be estimated.")


def _read_sample(path: str, schema: "Schema", settings: Settings) -> "Examples":
    """The rows of a file that its labels do not rule out."""
    from stream_icp.features.derived import has_entity_features
    from stream_icp.feedback.labels.known_events import decoded_examples, model_examples
    from stream_icp.inputs.files.history import ids, read_table, to_rows
    from stream_icp.inputs.files.labels import blank_labels, known_labels
    from stream_icp.inputs.files.meaning import without_skipped

    if has_entity_features(schema):
        raise InputError(
            "This model's features depend on each entity's earlier events, which a sample lacks. "
            "Run with --keep-events, then use `recalibrate --recent`."
        )
    known = [*schema.dropped, *(field.name for field in schema.fields)]  # however many, they were fitted on
    table = without_skipped(read_table(path, settings.part(ReadOptions), ignore=known), (*schema.skip, *settings.skip))
    sample = model_examples(
        schema, decoded_examples(schema, to_rows(table, schema), ids(table, schema, positions=False))
    )
    outlier = known_labels(table, schema, settings.blank_label)
    if outlier is None:
        say(
            f"Warning: {path} has no column {schema.label}, so every row counts as an inlier unless the store knows "
            "better. Outliers among them keep the guarantee but cost recall."
        )
        return sample
    if outlier.any():
        say(f"Left out of calibration: {counted(int(outlier.sum()), 'labelled outlier')}.")
    skipped = blank_labels(table, schema.label or "") & (settings.blank_label == "skip")
    return sample.take(~(outlier | skipped))
