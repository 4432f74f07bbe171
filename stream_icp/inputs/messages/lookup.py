"""Finding a model's fields in a JSON object, whatever their case, spacing and nesting."""

from collections.abc import Sequence
from typing import Any

from stream_icp.inputs.names import name_key

KeyPath = tuple[str, ...]

_REMEMBERED = 4096


class Lookup:
    """The places of some dotted names."""

    def __init__(self, names: Sequence[str | None]) -> None:
        self.names = names
        self.slots = {name_key(name): slot for slot, name in enumerate(names) if name is not None}
        self.parents = {key[:at] for key in self.slots for at, character in enumerate(key) if character == "."}
        self._keys: dict[str, str] = {}

    def key(self, name: str) -> str:
        """`name_key`, remembered within bounds."""
        if (key := self._keys.get(name)) is None:
            key = name_key(name)
            if len(name) <= 256:
                if len(self._keys) >= _REMEMBERED:
                    self._keys.clear()
                self._keys[name] = key
        return key

    def values(self, event: dict[str, Any]) -> list[Any]:
        """One value for each name, `None` where there is none.

        Of two spellings of a name, the model's own wins, and else the first in sort order, so key order is idle.
        """
        values: list[Any] = [None] * len(self.names)
        paths: dict[int, KeyPath] = {}
        pending: list[tuple[str, KeyPath, dict[str, Any]]] = [("", (), event)]
        for prefix, above, node in pending:
            for name, value in node.items():
                key = prefix + self.key(name)
                if key in self.parents and isinstance(value, dict):
                    pending.append((key + ".", (*above, name), value))
                elif value is not None and (slot := self.slots.get(key)) is not None:
                    path = (*above, name)
                    if slot not in paths or self._rank(slot, path) < self._rank(slot, paths[slot]):
                        values[slot], paths[slot] = value, path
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
                    keys[prefix + name] = self.slots.get(self.key(prefix + name))
        return keys

    def _rank(self, slot: int, path: KeyPath) -> tuple[bool, KeyPath]:
        return ".".join(path) != self.names[slot], path
