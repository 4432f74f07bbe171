"""`stream-icp fit`."""

from stream_icp.cli import flags
from stream_icp.cli.describe import describe_version
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import load_settings
from stream_icp.inputs.options import ReadOptions
from stream_icp.models.settings import FitSettings
from stream_icp.streaming.settings import StreamSettings


def fit(
    history: flags.History,
    label: flags.Label = None,
    store: flags.Store = None,
    id: flags.Id = None,
    ignore: flags.Ignore = None,
    preset: flags.Preset = None,
    seed: flags.Seed = None,
    config: flags.Config = None,
    outlier_value: flags.OutlierValue = None,
    category: flags.Category = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
) -> None:
    """Fit a model on labelled history, and make it the store's active version."""
    settings = load_settings(**{name: value for name, value in locals().items() if name != "history"})
    label_column, path = settings.require("label"), settings.require("store")

    from stream_icp.inputs.files.history import read_table
    from stream_icp.store.store import Store
    from stream_icp.training.fit import fit_table

    models = Store(path)
    models.require_writable()
    with fit_progress() as progress:
        table = read_table(history, settings.part(ReadOptions))
        fitted = fit_table(
            table, label_column, settings.part(FitSettings), settings.id, settings.ignore, progress=progress
        )
        number = models.publish(fitted)
    describe_version(models, number, settings.part(StreamSettings), columns=True)
