"""`stream-icp refit`."""

import logging
import time
from itertools import islice
from typing import TYPE_CHECKING

from stream_icp.cli import flags
from stream_icp.cli.describe import describe_version, say
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import Settings, load_settings
from stream_icp.errors import InputError
from stream_icp.inputs.options import ReadOptions
from stream_icp.streaming.settings import StreamSettings

if TYPE_CHECKING:
    from stream_icp.store.store import Store

logger = logging.getLogger(__name__)


def refit(
    store: flags.Store = None,
    labels: flags.Labels = None,
    config: flags.Config = None,
    outlier_value: flags.OutlierValue = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
) -> None:
    """Store new labels, if given, and fit again on all that the store holds. The calibration rows stay."""
    settings = load_settings(**locals())

    from stream_icp.store.store import Store
    from stream_icp.training import updates

    models = Store(settings.require("store"))
    models.require_writable()
    if settings.labels:
        _store_labels(models, settings.labels, settings)
    with fit_progress() as progress:
        number = updates.refit(models, progress)
    describe_version(models, number, settings.part(StreamSettings))


def _store_labels(store: "Store", path: str, settings: Settings) -> None:
    from stream_icp.inputs.files.events import read_events
    from stream_icp.store.disk import open_private
    from stream_icp.streaming.connector import Batch
    from stream_icp.streaming.dead_letters import causes_in, dead_letter
    from stream_icp.streaming.labels import LabelIntake

    schema, options = store.active().manifest().schema, settings.part(ReadOptions)
    intake, messages = LabelIntake(schema, options), read_events(path, schema, options)
    letters = store.path / "dead-letters.jsonl"
    read = outliers = inliers = 0
    first_problem = ""
    while chunk := list(islice(messages, settings.batch_size)):
        origins = [origin for _, origin in chunk]
        batch = Batch(path, 0, list(range(read, read + len(chunk))), [value for value, _ in chunk], origins)
        taken = intake.take(batch, store.labels, time.time(), settings.max_labels)
        read, outliers, inliers = read + len(chunk), outliers + taken.outliers, inliers + taken.inliers
        if causes := causes_in(batch, taken.rejections):
            with open(letters, "ab", opener=open_private) as file:
                file.writelines(dead_letter(batch, index, why, None) + b"\n" for index, why in causes.items())
            index = min(causes)
            first_problem = first_problem or f"line {origins[index].line}: {causes[index].detail}"
    if not outliers + inliers:
        raise InputError(f"{path} holds no usable label" + (f"; {first_problem}" if first_problem else "."))
    if first_problem:
        unusable = read - outliers - inliers
        logger.warning("%d unusable labels are dead letters in %s. The first, at %s", unusable, letters, first_problem)
    say(f"Labels stored: {outliers:,} outliers, {inliers:,} inliers.")
