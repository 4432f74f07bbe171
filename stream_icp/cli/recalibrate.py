"""`stream-icp recalibrate`."""

from typing import Annotated

import numpy as np
import typer

from stream_icp.cli import flags
from stream_icp.cli.describe import describe_version, say
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import load_settings
from stream_icp.inputs.options import ReadOptions
from stream_icp.streaming.settings import StreamSettings


def recalibrate(
    fresh: Annotated[str, typer.Argument(metavar="FRESH", help="A random sample of recent events, best with labels.")],
    store: flags.Store = None,
    config: flags.Config = None,
    outlier_value: flags.OutlierValue = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
) -> None:
    """Replace the calibration inliers with those of a fresh random sample, as a new version."""
    settings = load_settings(**{name: value for name, value in locals().items() if name != "fresh"})

    from stream_icp.inputs.files.history import known_labels, read_table
    from stream_icp.store.store import Store
    from stream_icp.training import updates
    from stream_icp.training.fit import table_examples

    models = Store(settings.require("store"))
    schema = models.active().usable().schema
    table = read_table(fresh, settings.part(ReadOptions))
    outlier = known_labels(table, schema)
    sample = table_examples(table, schema, np.zeros(len(table), dtype=np.bool_) if outlier is None else outlier)
    with fit_progress() as progress:
        number = updates.recalibrate(models, sample, schema, progress)
    if outlier is None:
        say(
            f"Warning: {fresh} has no column {schema.label}, so every row counts as an inlier. "
            "Outliers among them keep the guarantee but cost recall."
        )
    elif outlier.any():
        say(f"Left out of calibration: {np.count_nonzero(outlier):,} rows labelled as outliers.")
    describe_version(models, number, settings.part(StreamSettings))
