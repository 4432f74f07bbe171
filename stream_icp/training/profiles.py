"""The profiles that a new version stores."""

from stream_icp.features.carried import carried_until, carry_forward
from stream_icp.features.history import Arrays
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Schema
from stream_icp.store.version import VersionFolder


def current_profiles(store: Store, parent: VersionFolder, schema: Schema) -> Arrays | None:
    """Its parent's, with the events that have been kept since then counted in."""
    profiles = parent.profiles()
    if profiles is None or not store.kept.files():
        return profiles
    from stream_icp.feedback.events.in_order import events_after  # polars is slow to import

    return carry_forward(schema, profiles, events_after(store, schema, carried_until(profiles)))
