"""Finding a model's fields in a JSON object, whatever their case, naming convention and nesting."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from stream_icp.inputs.names import loose_key, loose_starts, name_key

KeyPath = tuple[str, ...]

_REMEMBERED = 4096


class KeyRole(NamedTuple):
    """What a dotted key of a message is to the model."""

    slot: int | None
    loose: bool
    """It matches only across naming conventions."""
    parent: bool
    """An object here may hold fields."""


class Lookup:
    """The places of some dotted names. `others` are known to be different fields, however alike they are spelled."""

    def __init__(self, names: Sequence[str | None], others: Iterable[str] = ()) -> None:
        self.names = names
        self._slots = {name_key(name): slot for slot, name in enumerate(names) if name is not None}
        self._parents = {key[:at] for key in self._slots for at, character in enumerate(key) if character == "."}
        rivals = Counter(map(loose_key, self._slots.keys() | set(map(name_key, others))))
        self._loose = {loose_key(key): slot for key, slot in self._slots.items() if rivals[loose_key(key)] == 1}
        self._loose.pop("", None)
        self._loose_parents = {start for name in names if name is not None for start in loose_starts(name)}
        self._roles: dict[str, KeyRole] = {}

    def role(self, dotted: str) -> KeyRole:
        """Where a key belongs, remembered within bounds."""
        if (role := self._roles.get(dotted)) is None:
            key, loose = name_key(dotted), loose_key(dotted)
            slot = self._slots.get(key, self._loose.get(loose))
            parent = key in self._parents or (slot is None and loose in self._loose_parents)
            role = KeyRole(slot, key not in self._slots, parent)
            if len(dotted) <= 256:
                if len(self._roles) >= _REMEMBERED:
                    self._roles.clear()
                self._roles[dotted] = role
        return role

    def values(self, event: dict[str, Any]) -> list[Any]:
        """One value for each name, `None` where there is none.

        Of two spellings of a name, the model's own wins, and else the first in sort order, so key order is idle.
        Two that match only loosely and disagree are ambiguous, and neither counts.
        """
        values: list[Any] = [None] * len(self.names)
        matches: list[tuple[int, bool, KeyPath, Any]] = []
        pending: list[tuple[str, KeyPath, dict[str, Any]]] = [("", (), event)]
        for prefix, above, node in pending:
            for name, value in node.items():
                slot, loose, parent = self._roles.get(prefix + name) or self.role(prefix + name)
                if parent and isinstance(value, dict):
                    pending.append((f"{prefix}{name}.", (*above, name), value))
                elif slot is not None and value is not None:
                    values[slot] = value
                    matches.append((slot, loose, (*above, name), value))
        if len(matches) > len(values) - values.count(None):
            self._settle(values, matches)
        return values

    def keys(self, event: dict[str, Any]) -> dict[str, int | None]:
        """The dotted name of each value in the event, null or not, and its slot if it has one."""
        keys: dict[str, int | None] = {}
        pending = [("", event)]
        for prefix, node in pending:
            for name, value in node.items():
                if isinstance(value, dict):
                    pending.append((f"{prefix}{name}.", value))
                else:
                    keys[prefix + name] = self.role(prefix + name).slot
        return keys

    def present(self, event: dict[str, Any]) -> set[int | None]:
        """The slots that the event has a key for. A null in place of an object stands for all that it would hold."""
        keys = self.keys(event)
        nulls = tuple(f"{name_key(key)}." for key in keys if self.role(key).parent)
        return {*keys.values(), *(slot for key, slot in self._slots.items() if key.startswith(nulls))}

    def _settle(self, values: list[Any], matches: list[tuple[int, bool, KeyPath, Any]]) -> None:
        best: dict[int, tuple[bool, Any]] = {}
        for slot, loose, _, value in sorted(matches, key=lambda m: (m[1], ".".join(m[2]) != self.names[m[0]], m[2])):
            if slot not in best:
                best[slot], values[slot] = (loose, value), value
            elif best[slot][0] and best[slot][1] != value:
                values[slot] = None
