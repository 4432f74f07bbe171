"""`stream-icp fit`."""

import shlex
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from stream_icp.cli import flags
from stream_icp.cli.describe import describe_columns, describe_version, say
from stream_icp.cli.progress import fit_progress
from stream_icp.cli.settings import load_settings
from stream_icp.errors import InputError, StoreError
from stream_icp.inputs.options import ReadOptions
from stream_icp.models.settings import FitSettings
from stream_icp.streaming.settings import StreamSettings

if TYPE_CHECKING:
    from stream_icp.feedback.store import Store
    from stream_icp.inputs.schema import Schema


@flags.takes("label store hold", flags.COLUMNS, "model confidence preset seed verbose config", flags.READING)
def fit(history: flags.History, **given: Any) -> None:
    """Fit a model on labelled history, and make it the store's active version, or hold it as a challenger."""
    settings = load_settings(**given)
    label_column, path = settings.require("label"), settings.require("store")
    roles = settings.roles(time_alone=given["time"] is not None)

    from stream_icp.features.currencies import currency_warning
    from stream_icp.feedback.carry_over import carry_over_note
    from stream_icp.feedback.store import Store
    from stream_icp.training.fit import fit_table
    from stream_icp.training.history.label_checks import unlabelled_fraud

    models = Store(path)
    models.require_writable()
    if settings.hold and not models.numbers():
        raise InputError(f"--hold leaves the active version in place, and {path} has none. Fit the first without it.")
    roles = roles and replace(roles, salt=_salt(models))
    with fit_progress() as progress:
        table = settings.read(history, settings.part(ReadOptions))
        fitted = fit_table(
            table,
            label_column,
            settings.part(FitSettings),
            settings.id,
            settings.ignore,
            progress=progress,
            model=settings.model,
            roles=roles,
            blank_label=settings.blank_label,
        )
        earlier = _active_schema(models)
        number = models.publish(fitted, hold=settings.hold)
    for doubt in fitted.pipeline.schema.doubts:
        say(f"Warning: {doubt}")
    describe_version(models, number, settings.part(StreamSettings), settings.verbose)
    store_name = shlex.quote(str(path))
    if advice := unlabelled_fraud(fitted, store_name):
        say(f"Warning: {advice}")
    if earlier and (note := carry_over_note(models, earlier, fitted.pipeline.schema)):
        say(f"Warning{', if you activate it' * settings.hold}: {note}")
    if column := fitted.pipeline.schema.currency_column:
        say(f"Warning: {currency_warning(column)}")
    if settings.hold:
        say(
            f"Next: `stream-icp report --store {store_name} --compare {number}` sets it beside the active version, and "
            f"`stream-icp models --store {store_name} --activate {number}` serves it."
        )
    else:
        say(
            f"Next: `stream-icp evaluate` shows what it would catch, and `stream-icp run --store {store_name}` screens."
        )
    print()
    describe_columns(fitted.pipeline.schema, settings.verbose)


def _active_schema(store: "Store") -> "Schema | None":
    with suppress(StoreError):
        return store.active().manifest().schema
    return None


def _salt(store: "Store") -> str | None:
    """The salt of the newest version that has one, since labels and changelogs hold hashes made with it."""
    for number in reversed(store.numbers()):
        with suppress(StoreError):
            if entities := store.folder(number).manifest().schema.entities:
                return entities.salt
    return None
