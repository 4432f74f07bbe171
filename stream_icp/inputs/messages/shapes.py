"""The decoder's fast path: a msgspec Struct generated from the keys that messages really have.

The Struct forbids unknown keys, skips no value and holds one spelling of each field, and no envelope has its keys.
So whatever it accepts, the general path accepts with the same values, and whatever it refuses goes to the general path.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import msgspec

from stream_icp.inputs.messages.dialects import is_tag
from stream_icp.inputs.messages.envelopes import Envelopes
from stream_icp.inputs.messages.json_objects import MAX_BYTES, may_be_deep
from stream_icp.inputs.messages.lookup import KeyPath, Lookup

_MAX_KEYS = 2048
_MAX_PATIENCE = 1024
_SCALAR = float | int | str | bool | None


@dataclass(frozen=True, slots=True)
class Shape:
    """Decodes messages whose keys are among those that it was built from."""

    decode: Callable[[bytes], Any]
    values: Callable[[Any], tuple[Any, ...]]
    """One value for each name of the lookup; more may follow."""
    open_ended: bool
    """Whether some value may be a container of any depth."""

    def is_within_limits(self, text: bytes | None) -> bool:
        return text is not None and len(text) <= MAX_BYTES and not (self.open_ended and may_be_deep(text))


class Shapes:
    """Learns the keys of the messages that it is shown, and reads those like them."""

    def __init__(self, lookup: Lookup, types: Sequence[Any], envelopes: Envelopes) -> None:
        self._lookup, self._types, self._envelopes = lookup, types, envelopes
        self._fields: dict[int, KeyPath] = {}
        self._extras: dict[KeyPath, bool] = {}
        self._changed = False
        self._shape: Shape | None = None
        self._misses, self._patience = 0, 1

    def read(self, texts: Sequence[bytes | None], records: list[Any]) -> Iterator[int]:
        """Append the values of each message to `records`, pausing to yield the index of each that has another shape."""
        index, shape, remaining = 0, None, iter(texts)
        while index < len(texts):
            if self._shape is not None:
                if shape is not self._shape:
                    shape, rest = self._shape, texts[index:]
                    if shape.open_ended or not all(rest) or max(map(len, rest)) > MAX_BYTES:  # type: ignore[arg-type]
                        rest = [text if shape.is_within_limits(text) else b"" for text in rest]
                    remaining = map(shape.values, map(shape.decode, rest))  # type: ignore[arg-type]
                before = len(records)
                try:
                    records.extend(remaining)  # which keeps what came before an error, and can go on after it
                    return
                except (ValueError, RecursionError):
                    index += len(records) - before
            yield index
            index += 1

    def accepts(self, text: bytes) -> bool:
        """Whether the message is known to be a bare event."""
        try:
            return self._shape is not None and self._shape.decode(text) is not None
        except (ValueError, RecursionError):
            return False

    def learn(self, event: dict[str, Any]) -> None:
        """Note the keys of a usable message."""
        if self._envelopes.may_wrap(event.keys()):
            return
        if len(self._extras) >= _MAX_KEYS:
            self._extras.clear()
        pending: list[tuple[str, KeyPath, dict[str, Any]]] = [("", (), event)]
        for prefix, above, node in pending:
            for name, value in node.items():
                (slot, _, parent), path = self._lookup.role(prefix + name), (*above, name)
                nested = isinstance(value, dict | list)
                if len(name) > 256 or not name.isprintable() or '"' in name or "\\" in name:
                    continue  # msgspec cannot name such a field
                if parent and isinstance(value, dict):
                    pending.append((f"{prefix}{name}.", path, value))
                elif slot is not None:
                    self._changed |= self._fields.get(slot) != path
                    self._fields[slot] = path
                elif len(self._extras) < _MAX_KEYS and (path not in self._extras or nested > self._extras[path]):
                    # Whatever may hold a field of the model must not be passed over as an opaque value.
                    opaque = nested and not parent and not is_tag(name)
                    self._changed |= self._extras.get(path) != opaque
                    self._extras[path] = opaque
        self._misses += 1
        # Building a shape is dear, so a stream whose keys never settle gets a new one less and less often.
        if self._misses >= self._patience and self._changed:
            self._shape, self._changed = self._build(), False
            self._misses, self._patience = 0, min(2 * self._patience, _MAX_PATIENCE)

    def _build(self) -> Shape | None:
        if self._envelopes.may_wrap({path[0] for path in (*self._fields.values(), *self._extras)}):
            self._fields, self._extras = {}, {}
            return None
        # A slot that no message has filled gets a key that is never learnt, and that may only be null.
        paths = [self._fields.get(slot, (f"\x7f{slot}",)) for slot in range(len(self._types))]
        leaves = {path: self._types[slot] if slot in self._fields else None for slot, path in enumerate(paths)}
        leaves |= {path: Any if opaque else _SCALAR for path, opaque in self._extras.items()}
        attributes: dict[KeyPath, str] = {}
        struct = _struct(leaves, (), "", attributes)
        getters = [attributes.get(path, "absent") for path in paths]
        in_order = getters == [f"f{slot}" for slot in range(len(paths))]
        values = msgspec.structs.astuple if in_order else attrgetter(*getters)
        return Shape(msgspec.json.Decoder(struct).decode, values, any(self._extras.values()))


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
