"""`stream-icp erase`."""

from typing import Annotated

import typer

from stream_icp.cli import flags
from stream_icp.cli.describe import say
from stream_icp.cli.settings import load_settings
from stream_icp.errors import InputError, StoreError


def erase(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The ids of the events.")],
    store: flags.Store = None,
    config: flags.Config = None,
) -> None:
    """Remove events from every version, the labels, the kept events and the dead letters of a store."""
    settings = load_settings(config, store=store)
    if not all(each.strip() for each in ids):
        raise InputError("One of the ids is empty.")

    from stream_icp.feedback import erasure
    from stream_icp.feedback.store import Store
    from stream_icp.training.updates import refit

    models = Store(settings.require("store"))
    models.require()
    with models.making():
        erased = erasure.erase(models, {each.strip() for each in ids} | set(ids))
        say(
            f"Erased: {erased.versions:,} events from the versions, {erased.labels:,} labels, "
            f"{erased.kept_events:,} kept events and {erased.dead_letters:,} dead letters."
        )
        if erased.damaged:
            raise StoreError(
                f"Versions {str(erased.damaged)[1:-1]} are damaged or too new, and were not searched. "
                f"Delete their folders in {models.path / 'versions'}."
            )
        if erased.versions:
            try:
                models.load()
            except StoreError:  # a model that is trained from its rows on load
                say(f"The active model cannot load without those rows. Version {refit(models)} replaces it.")
    if models.active().manifest().schema.id_field is None:
        say("Warning: this store was fitted without --id, so its rows have no ids to find them by.")
    say(
        "Not reached: what stored models have learned, which can include copies of encoded rows, until `refit` has "
        "replaced them; events in open windows or sent again; and topics, output files and backups."
    )
