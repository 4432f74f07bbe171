"""The keys that one object of a message has had, and the msgspec Struct that allows just those."""

import sys
from collections.abc import Callable, Collection
from functools import cache
from typing import Annotated, Any, Literal

import msgspec

from stream_icp.inputs.messages.dialects import is_tag
from stream_icp.inputs.messages.lookup import KeyPath, Lookup
from stream_icp.inputs.messages.routes import Stop

Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
NoFloat = Annotated[float, msgspec.Meta(gt=1, lt=0)]
"""Beside `int` it refuses 7.0, which a lax decoder would turn into 7."""
SCALAR: Any = float | int | str | bool | None

_MAX_KEYS = 2048
_MAX_MEMBERS = 32
_MAX_DEPTH = 10


class Keys:
    """What the objects at one stop of a route have held: the path of each field of the model, and all other keys."""

    def __init__(self, stop: Stop, lookup: Lookup, id_slot: int) -> None:
        self.stop, self._lookup, self._id = stop, lookup, id_slot
        self.fields: dict[int, KeyPath] = {}
        self.filled: set[int] = set()
        """The fields that had a value in the latest object."""
        self.depths: dict[KeyPath, int] = {}
        """For each key of a field or not, how deeply its value has been nested, if that hides no field."""
        self._extras: set[KeyPath] = set()
        self._members: dict[KeyPath, frozenset[str] | None] = {}
        """The keys of each small object that is passed over, since a Struct is decoded faster than a dict."""

    def learn(self, whole: dict[str, Any]) -> bool:
        """Note the keys of one more object, and return whether any is new."""
        if len(self._extras) >= _MAX_KEYS:
            self._extras, self.depths, self._members = set(), {}, {}
        before, self.filled = (dict(self.fields), dict(self.depths), dict(self._members)), set()
        pinned = {
            path[:length]: length == len(path) for path, _ in self.stop.pins for length in range(1, len(path) + 1)
        }
        pending: list[tuple[str, KeyPath, dict[str, Any]]] = [("", (), whole)]
        for prefix, above, node in pending:
            for name, value in node.items():
                path = (*above, name)
                if pinned.get(path) or path == (self.stop.key,) or not self._may_name(name, outermost=not above):
                    continue
                slot, _, parent = self._lookup.role(prefix + name) if self.stop.is_layer else (None, False, False)
                if ((parent and slot is None) or path in pinned) and isinstance(value, dict):
                    pending.append((f"{prefix}{name}.", path, value))
                    continue
                if slot is not None:
                    self.fields[slot] = path
                    self.filled |= {slot} if value is not None else set()
                elif len(self._extras) < _MAX_KEYS:
                    self._extras.add(path)
                else:
                    continue
                # Whatever may hold a field of the model, or its label, must not be passed over as an opaque value.
                depth = 0 if parent or is_tag(name) or (slot or 0) > self._id else min(_depth(value), _MAX_DEPTH)
                self.depths[path] = max(depth, self.depths.get(path, 0))
                if depth and (members := self._members.get(path, frozenset())) is not None:
                    small = type(value) is dict and depth == 1 and len(members := members.union(value)) <= _MAX_MEMBERS
                    self._members[path] = members if small and all(map(_is_plain, members)) else None
        return before != (self.fields, self.depths, self._members)

    def names(self) -> set[str]:
        """All keys that the Struct would allow at the top."""
        paths = (*self._extras, *self.fields.values(), *(path for path, _ in self.stop.pins))
        return {*(path[0] for path in paths), *filter(None, [self.stop.key])}

    def others(self, read: Collection[int]) -> dict[KeyPath, Any]:
        """The type of each key but those of the fields that are `read` here."""
        paths = [*sorted(self._extras), *(path for slot, path in self.fields.items() if slot not in read)]
        pins = {path: _pinned_type(text) for path, text in self.stop.pins}
        return {path: self._type(path) for path in paths} | pins

    def _type(self, path: KeyPath) -> Any:
        if members := self._members.get(path):
            return SCALAR | define_struct({(name,): SCALAR for name in sorted(members)}, ())[0]
        return _nested(self.depths.get(path, 0))

    def _may_name(self, name: str, *, outermost: bool) -> bool:
        """A key that an outer layer would read too stays unknown, and so is refused."""
        roles = (self._lookup.role(prefix + name) for prefix in self.stop.prefixes if outermost)
        return _is_plain(name) and not any(role.slot is not None or role.parent for role in roles)


def define_struct(
    leaves: dict[KeyPath, Any], required: Collection[KeyPath], check: Callable[[Any], None] | None = None
) -> tuple[type, dict[KeyPath, str]]:
    """A Struct that forbids other keys, and the dotted attribute of each leaf. `check` sees each decoded one."""
    children: dict[str, dict[KeyPath, Any]] = {}
    for path, kind in leaves.items():
        children.setdefault(path[0], {}).update({path[1:]: kind} if path[1:] else {})
    fields: list[tuple[str, Any, Any]] = []
    attributes: dict[KeyPath, str] = {}
    for at, (name, below) in enumerate(children.items()):
        needed = [path[1:] for path in required if path[0] == name]
        if below:
            kind, inner = define_struct(below, [path for path in needed if path])
            attributes |= {(name, *path): f"f{at}.{attribute}" for path, attribute in inner.items()}
            optional = msgspec.field(default_factory=kind, name=name)
        else:
            kind, attributes[name,] = leaves[name,], f"f{at}"
            optional = msgspec.field(default=None, name=name)
        fields.append((f"f{at}", kind, msgspec.field(name=name) if needed else optional))
    namespace = {"__post_init__": check} if check else {}
    struct = msgspec.defstruct("Part", fields, namespace=namespace, kw_only=True, forbid_unknown_fields=True, gc=False)
    return struct, attributes


def _is_plain(name: str) -> bool:
    """Whether msgspec can name a field so."""
    return len(name) <= 256 and name.isprintable() and '"' not in name and "\\" not in name


def _pinned_type(text: bytes) -> Any:
    """A string is checked by its type, and any other value after it is decoded."""
    value = msgspec.json.decode(text)
    return Literal[value] if type(value) is str else msgspec.Raw if type(value) in (dict, list) else SCALAR


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


@cache
def _nested(depth: int) -> Any:
    """Any JSON down to a depth, so that a message that is accepted is within the limit of nesting."""
    return SCALAR | list[_nested(depth - 1)] | dict[str, _nested(depth - 1)] if depth else SCALAR  # type: ignore[misc]
