"""`stream-icp erase`."""

from typing import Annotated, Any

import typer

from stream_icp.cli import flags
from stream_icp.cli.describe import say
from stream_icp.cli.settings import load_settings
from stream_icp.errors import InputError, StoreError
from stream_icp.inputs.names import quoted
from stream_icp.plurals import counted

_NAMED = 10


@flags.takes("store config")
def erase(
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="The ids of the events.")] = None,
    entity: Annotated[
        list[str] | None, typer.Option(metavar="VALUE", help="A card or customer, with all its events. Repeatable.")
    ] = None,
    **given: Any,
) -> None:
    """Remove events or entities from every version, the labels, the kept events and the dead letters of a store."""
    settings = load_settings(**given)
    ids, entities = ids or [], [each.strip() for each in entity or ()]
    if not (ids or entities):
        raise InputError("Give the ids of events, or --entity VALUE.")
    if not all(each.strip() for each in (*ids, *entities)):
        raise InputError("One of the ids or entities is empty.")

    from stream_icp.feedback.erasure.erase import erase as erase_from
    from stream_icp.feedback.store import Store
    from stream_icp.training.updates import refit

    models = Store(settings.require("store"))
    models.require()
    with models.making():
        erased = erase_from(models, {each.strip() for each in ids} | set(ids), entities)
        say(
            f"Erased: {counted(erased.versions, 'event')} from the versions, {counted(erased.labels, 'label')}, "
            f"{counted(erased.kept_events, 'kept event')} and {counted(erased.dead_letters, 'dead letter')}."
        )
        if erased.damaged:
            raise StoreError(
                f"Versions {str(erased.damaged)[1:-1]} are damaged or too new, and were not searched. "
                f"Delete their folders in {models.path / 'versions'} or {models.path / 'retired'}."
            )
        if erased.versions:
            try:
                models.load()
            except StoreError:  # a model that is trained from its rows on load
                say(f"The active model cannot load without those rows. Version {refit(models)} replaces it.")
    schema, unmatched = models.active().manifest().schema, set(erased.unmatched)
    has_entity = schema.entities is not None and schema.entities.entity is not None
    if lost := [each for each in ids if {each, each.strip()} <= unmatched]:
        _warn_of(lost, "id", " For a card or customer, give --entity." if has_entity and not entities else "")
    if lost := [each for each in entities if each in unmatched]:
        _warn_of(lost, "entity", "")
    if ids and schema.id_field is None:
        say("Warning: this store was fitted without --id, so its rows have no ids to find them by.")
    if entities and not has_entity:
        say("Warning: this store was fitted without --entity, so its rows can be found only by id.")
    say(
        "Not reached: what stored models have learned, which can include copies of encoded rows, until `refit` has "
        "replaced them; events in open windows or sent again; and topics, output files and backups."
    )
    if entities and has_entity:
        say(
            "Nor are the profiles that running workers hold, and their changelog topic. There an entity is a salted "
            "hash with its recent activity, until it has been silent for long enough to expire."
        )


def _warn_of(unmatched: list[str], kind: str, advice: str) -> None:
    more = f" and {len(unmatched) - _NAMED:,} more" if len(unmatched) > _NAMED else ""
    say(f"Warning: nothing matched the {kind} {', '.join(map(quoted, unmatched[:_NAMED]))}{more}.{advice}")
