"""What becomes of a store's labels and kept events when `fit` gives it a model with other features."""

from stream_icp.feedback.labels.known_events import field_names, hashing, may_be_lacking
from stream_icp.feedback.store import Store
from stream_icp.inputs.names import quoted
from stream_icp.inputs.schema import Schema

_NAMED = 4


def carry_over_note(store: Store, old: Schema, new: Schema) -> str | None:
    """What to tell the user, if the store holds such things and they are affected."""
    if not (store.kept.files() or store.labels.sequence()):
        return None
    subject = "Kept events, and labels on events that are not in this history,"
    if hashing(old) != hashing(new):
        return (
            f"{subject} can no longer train, calibrate or count as known fraud, because --time, --entity, --amount or "
            "--watch has changed. Events that are kept from now on can."
        )
    if not (lacking := [name for name in field_names(new) if name not in field_names(old)]):
        return None
    if columns := [name for name in lacking if name not in may_be_lacking(new)]:
        return (
            f"{subject} can no longer train or calibrate, because they were kept without {_listed(columns)}. "
            "Their frauds stay known, and events that are kept from now on can."
        )
    return (
        f"{subject} lack {_listed(lacking)}. They still train, with those as missing values, but only events that "
        "are kept from now on can calibrate."
    )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(quoted, names[:_NAMED])) + more
