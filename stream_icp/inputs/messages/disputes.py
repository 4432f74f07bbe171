"""Labels as a processor sends them: a dispute, or a list of them, that names its event at --label-id."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from stream_icp.inputs.messages.dialects import plain
from stream_icp.inputs.messages.envelopes import Envelopes, refusal, split_path
from stream_icp.inputs.messages.json_objects import MAX_DEPTH, parse_object
from stream_icp.inputs.messages.lookup import KeyPath, Lookup
from stream_icp.inputs.names import loose_key, nearest_key, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, UnusableError
from stream_icp.inputs.schema import Schema

Surroundings = tuple[tuple[KeyPath, dict[str, Any]], ...]
"""The objects around a value, from the nearest outwards, each with the keys that lead to it."""


class NoDisputeError(UnusableError):
    """A message lacks the field of --label-id."""

    def __init__(self, detail: str, around: Surroundings) -> None:
        super().__init__(Cause.INVALID_LABEL, detail)
        self.around = around


def surroundings(layers: Sequence[dict[str, Any]]) -> Surroundings:
    """Those of a value in the last of a message's layers."""
    return tuple(((), layer) for layer in reversed(layers))


class Dispute(NamedTuple):
    """What is read of one dispute, as it was written. Its other fields describe the dispute, not the event."""

    id: Any
    label: Any
    has_label_field: bool
    time: Any
    around: Surroundings


class DisputeFinder:
    """Finds the disputes in a message by the field that holds their event's id.

    That field is named by its whole path or by the end of it, and a list on the way stands for each of its items.
    The label and its time are the nearest ones: beside the id, or else in an object around it.
    """

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self._name = options.label_id or ""
        self._path = split_path(self._name)
        self._lookup = Lookup([schema.label, schema.label_time.name if schema.label_time else None])
        self._envelopes = Envelopes(options.event_path)

    def find(self, text: bytes | None) -> list[Dispute]:
        """One or more, or `UnusableError`."""
        if text and text.lstrip().startswith(b"["):
            text = b'{"":%s}' % text
        return self._in_message(parse_object(text), ())

    def _in_message(self, message: dict[str, Any], around: Surroundings) -> list[Dispute]:
        opened = self._envelopes.open(message)
        if opened.batch is None and (error := refusal(opened, labelled=True)):
            raise error
        if opened.batch is not None:
            with suppress(UnusableError):  # the path may begin outside the batch
                outer = (((), message), *around)
                return [dispute for each in opened.batch for dispute in self._in_message(each, outer)]
        layers = [layer if type(simple := plain(layer)) is not dict else simple for layer in opened.layers]
        layers = layers if opened.batch is None else layers[:1]
        for whole_path in (True, False):
            for at in reversed(range(len(layers))):
                if (path := self._path_in(layers[at], whole_path)) is not None:
                    outer = (*surroundings(layers[:at]), *around)
                    return [self._dispute(*found) for found in self._follow(layers[at], path, outer)]
        near = nearest_key([".".join(filter(None, path)) for path in _paths(layers[0])][:200], self._name)
        advice = f" The nearest key is {quoted(near)}." if near else ""
        raise NoDisputeError(f"It has no field {quoted(self._name)} for --label-id.{advice}", surroundings(layers))

    def _path_in(self, layer: dict[str, Any], whole_path: bool) -> KeyPath | None:
        """The message's own keys for --label-id."""
        wanted = loose_key(".".join(key for key in self._path if not key.isdecimal()))
        found = [path for path in _paths(layer) if wanted in endings(path)[: 1 if whole_path else None]]
        found = [path for path in found if split_path(".".join(path)) == self._path] or found
        if len(found) > 1:
            both = " and ".join(quoted(".".join(path)) for path in found[:2])
            raise UnusableError(Cause.INVALID_LABEL, f"It has both {both}; give --label-id the whole path of one.")
        return found[0] if found else None

    def _follow(
        self, node: Any, path: KeyPath, around: Surroundings, above: KeyPath = ()
    ) -> Iterator[tuple[Any, Surroundings]]:
        """Each value at `path`, or `None` for an item that lacks it. The keys `above` have led to the node."""
        node = opened_object(node)
        if type(node) is list and node:
            chosen = self._index_after("".join(above[-1:]))
            for item in node if chosen is None else node[chosen : chosen + 1] or [None]:
                yield from self._follow(item, path, around, (*above, ""))
        elif not path:
            yield node, around
        elif type(node) is dict:
            yield from self._follow(node.get(path[0]), path[1:], ((above, node), *around), (*above, path[0]))
        else:
            yield None, around

    def _index_after(self, key: str) -> int | None:
        """The one item of a list that the path picks, as in `references.1.value`."""
        steps = zip(self._path, self._path[1:], strict=False)
        return next((int(step) for name, step in steps if step.isdecimal() and loose_key(name) == loose_key(key)), None)

    def _dispute(self, event_id: Any, around: Surroundings) -> Dispute:
        objects = [node for _, node in around]
        said = list(map(self._lookup.values, objects))
        labelled = [label for (label, _), each in zip(said, objects, strict=True) if 0 in self._lookup.present(each)]
        time = next((time for _, time in said if time is not None), None)
        return Dispute(event_id, labelled[0] if labelled else None, bool(labelled), time, around)


def _paths(layer: dict[str, Any]) -> list[KeyPath]:
    """The keys that lead to each value, from the outside in. Items of a list share theirs."""
    paths: dict[KeyPath, None] = {}
    pending: list[tuple[KeyPath, Any]] = [((), layer)]
    for above, node in pending:
        node = opened_object(node)
        if type(node) is list:
            pending += [(above, item) for item in node]
        elif type(node) is dict and len(above) < MAX_DEPTH:
            paths |= {(*above, key): None for key in node}
            pending += [((*above, key), value) for key, value in node.items()]
    return list(paths)


@lru_cache(maxsize=4096)
def endings(path: KeyPath) -> list[str]:
    """The loose key of a path, and of each shorter end of it. A table's column has the dots in its name."""
    keys = [key for key in split_path(".".join(path)) if not key.isdecimal()]
    return [loose_key(".".join(keys[start:])) for start in range(len(keys))]


def opened_object(node: Any) -> Any:
    """An object that was sent as a string is read."""
    if type(node) is str and node.startswith("{"):
        with suppress(UnusableError):
            return parse_object(node.encode())
    return node
