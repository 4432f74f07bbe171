"""The way from a message to its event, with all that made the general path take it.

Two messages with the same route are opened alike, whatever their other values are.
"""

from typing import Any, Literal, NamedTuple

import msgspec

from stream_icp.inputs.messages.dialects import is_tag
from stream_icp.inputs.messages.envelopes import Envelopes, Opened, follow
from stream_icp.inputs.messages.logical import from_base64
from stream_icp.inputs.messages.lookup import KeyPath, Lookup

Packing = Literal["text", "base64", "list"]


class Stop(NamedTuple):
    """One object on a route. The last is the event."""

    key: str | None
    """The key of the next object."""
    packing: Packing | None
    """How that is held, if not simply as an object: as JSON in a string, the same in base64, or alone in a list."""
    is_layer: bool
    """Whether the general path looks for fields here, as it does in an envelope but not between its keys."""
    prefixes: tuple[str, ...]
    """The dotted keys that lead here from each layer further out."""
    signs: frozenset[str]
    """The keys that make it look like an envelope."""
    pins: tuple[tuple[KeyPath, bytes], ...]
    """The values that decide how it opens, such as Debezium's `op` or Connect's `schema`, as JSON."""
    declares: bool
    """Whether it is Kafka Connect's envelope, whose schema says how to read the values within."""


Route = tuple[Stop, ...]


def find_route(opened: Opened, envelopes: Envelopes, lookup: Lookup) -> tuple[Route, list[dict[str, Any]]] | None:
    """The route of a usable message, and the object at each stop. `None` if it is too odd to be taken on trust."""
    node, depth, path = opened.layers[0], 0, opened.path
    stops: list[Stop] = []
    objects, prefixes = [node], list[str]()
    while True:
        is_layer, key, inner, width = depth in opened.depths, None, None, 1
        packing: Packing | None = None
        if (pins := _pins(node, envelopes.deciding(node.keys()), path[depth:])) is None:
            return None
        outer = tuple(prefixes)
        if any(_is_field(lookup, prefix, pinned) for pinned, _ in pins for prefix in (*outer, "")):
            return None
        if depth < len(path):
            key, prefixes = path[depth], [*prefixes, *[""] * is_layer]
            if is_tag(key) or any(lookup.role(prefix + key).slot is not None for prefix in prefixes):
                return None
            inner = follow(node, [key])
            if type(node[key]) is str:
                packing = "base64" if from_base64(node[key]) else "text"
            elif type(inner) is list and len(inner) == 1:
                packing, inner, width = "list", inner[0], 2 if path[depth + 1 : depth + 2] == ["0"] else 1
            if type(inner) is not dict:
                return None
        stops.append(Stop(key, packing, is_layer, outer, envelopes.signs(node.keys()), pins, depth in opened.declared))
        if inner is None:
            return tuple(stops), objects
        node, depth, prefixes = inner, depth + width, [f"{prefix}{key}." for prefix in prefixes]
        objects.append(node)


def _is_field(lookup: Lookup, prefix: str, path: KeyPath) -> bool:
    role = lookup.role(prefix + ".".join(path))
    return role.slot is not None or role.parent


def _pins(node: dict[str, Any], deciding: set[KeyPath], way: list[str]) -> tuple[tuple[KeyPath, bytes], ...] | None:
    """The value at each deciding path, or at the last key of it that there is. The way taken is pinned as a route."""
    pins = {}
    for path in deciding:
        if list(path) == way[: len(path)] or path[0] not in node:
            continue
        if [path[0]] == way[:1]:
            return None
        value, depth = node[path[0]], 1
        while depth < len(path) and type(value) is dict and path[depth] in value:
            value, depth = value[path[depth]], depth + 1
        pins[path[:depth]] = msgspec.json.encode(value)
    return tuple(sorted(pins.items()))
