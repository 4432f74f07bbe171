"""The decoder's fast path: a msgspec Struct generated from the keys that messages really have.

The Struct forbids unknown keys, skips no value and holds one spelling of each field. So whatever it accepts, the
general path accepts with the same values, and whatever it refuses goes to the general path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import msgspec

from stream_icp.inputs.messages.lookup import KeyPath, Lookup

_MAX_KEYS = 2048
_SCALAR = float | int | str | bool | None


@dataclass(frozen=True, slots=True)
class Shape:
    """Decodes messages whose keys are among those that it was built from."""

    decode: Callable[[bytes], Any]
    values: Callable[[Any], tuple[Any, ...]]
    """One value for each name of the lookup, and a spare."""
    open_ended: bool
    """Whether some value may be a container of any depth."""


class Shapes:
    """Learns the keys of the messages that it is shown."""

    def __init__(self, lookup: Lookup, types: Sequence[Any]) -> None:
        self._lookup = lookup
        self._types = types
        self._fields: dict[int, KeyPath] = {}
        self._extras: dict[KeyPath, bool] = {}
        self._changed = False

    def learn(self, event: dict[str, Any]) -> None:
        """Note the keys of a usable message."""
        if len(self._extras) >= _MAX_KEYS:
            self._extras.clear()
        pending: list[tuple[str, KeyPath, dict[str, Any]]] = [("", (), event)]
        for prefix, above, node in pending:
            for name, value in node.items():
                key, path = prefix + self._lookup.key(name), (*above, name)
                slot, nested = self._lookup.slots.get(key), isinstance(value, dict | list)
                if len(name) > 256 or not name.isprintable() or '"' in name or "\\" in name:
                    continue  # msgspec cannot name such a field
                if key in self._lookup.parents and isinstance(value, dict):
                    pending.append((key + ".", path, value))
                elif slot is not None:
                    self._changed |= self._fields.get(slot) != path
                    self._fields[slot] = path
                elif len(self._extras) < _MAX_KEYS and (path not in self._extras or nested > self._extras[path]):
                    # Whatever may hold a field of the model must not be passed over as an opaque value.
                    opaque = nested and key not in self._lookup.parents
                    self._changed |= self._extras.get(path) != opaque
                    self._extras[path] = opaque

    def build(self) -> Shape | None:
        """A shape for all that was learnt, or `None` when that is nothing new."""
        if not self._changed:
            return None
        self._changed = False
        leaves = {path: self._types[slot] for slot, path in self._fields.items()}
        leaves |= {path: Any if opaque else _SCALAR for path, opaque in self._extras.items()}
        attributes: dict[KeyPath, str] = {}
        struct = _struct(leaves, (), "", attributes)
        getters = [attributes.get(self._fields.get(slot, ()), "absent") for slot in range(len(self._types))]
        return Shape(msgspec.json.Decoder(struct).decode, attrgetter(*getters, "absent"), any(self._extras.values()))


def _struct(leaves: dict[KeyPath, Any], above: KeyPath, prefix: str, attributes: dict[KeyPath, str]) -> type:
    """The Struct for the object at `above`. Fills `attributes` with the dotted attribute of each leaf."""
    depth = len(above)
    children: dict[str, dict[KeyPath, Any]] = {}
    for path, kind in leaves.items():
        below = children.setdefault(path[depth], {})
        if len(path) > depth + 1:
            below[path] = kind
    fields: list[tuple[str, Any, Any]] = []
    for at, (name, below) in enumerate(children.items()):
        path = (*above, name)
        if below:
            inner = _struct(below, path, f"{prefix}f{at}.", attributes)
            fields.append((f"f{at}", inner, msgspec.field(default_factory=inner, name=name)))
        else:
            attributes[path] = f"{prefix}f{at}"
            fields.append((f"f{at}", leaves[path], msgspec.field(default=None, name=name)))
    return msgspec.defstruct("Event", fields, namespace={"absent": None}, forbid_unknown_fields=True, gc=False)
