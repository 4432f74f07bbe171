"""`stream-icp refit`."""

from typing import Any

from stream_icp.cli import flags
from stream_icp.cli.describe import describe_version, say_if_held
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import load_settings
from stream_icp.streaming.settings import StreamSettings


@flags.takes("store", flags.LABELS, "verbose config", flags.READING)
def refit(**given: Any) -> None:
    """Store new labels, if given, and fit again on all that the store holds."""
    settings = load_settings(**given)

    from stream_icp.cli.label_files import join_labels, store_labels
    from stream_icp.feedback.store import Store
    from stream_icp.training import updates

    models = Store(settings.require("store"))
    models.require()
    models.require_writable()
    if settings.labels:
        store_labels(models, settings.labels, settings)
    join_labels(models, settings)
    with fit_progress() as progress:
        number = updates.refit(models, progress, settings.hold_refits)
    describe_version(models, number, settings.part(StreamSettings), settings.verbose)
    say_if_held(models, number)
