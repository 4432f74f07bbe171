"""The decoder's general path: from a message, in whatever envelope and dialect, to the values of the model's names."""

from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from stream_icp.inputs.messages.dialects import plain
from stream_icp.inputs.messages.envelopes import Envelopes, Opened, follow, refusal
from stream_icp.inputs.messages.json_objects import parse_object
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.names import quoted
from stream_icp.inputs.rejection import Cause, Rejection, UnusableError

_NO_KNOWN_FIELDS = "It has a value for none of the model's fields."
_SEARCHED = 200


class Found(NamedTuple):
    """The event in a message."""

    event: dict[str, Any]
    values: list[Any]
    """One for each name of the lookup."""
    opened: Opened

    @property
    def is_bare(self) -> bool:
        """Whether the event is the message, just as it came."""
        return self.event is self.opened.layers[0]


class Finder:
    """Takes the layer of a message that holds most of the model's names.

    So a model that was fitted on `after.amount` or `amount.double` goes on reading just that.
    """

    def __init__(self, lookup: Lookup, envelopes: Envelopes, id_slot: int, shared: Collection[int]) -> None:
        """The `shared` slots, such as the id's, may be filled from the envelope."""
        self.lookup, self.envelopes, self.id_slot, self.shared = lookup, envelopes, id_slot, shared

    def event(self, text: bytes | None, *, labelled: bool) -> Found:
        """The one new event in a message, with the digits of its id as they came; or `UnusableError`."""
        found = self.find(parse_object(text))
        if error := refusal(found.opened, labelled=labelled):
            raise error
        if found.values[self.id_slot] is not None and type(found.values[self.id_slot]) not in (str, int):
            found.values[self.id_slot] = self.find(parse_object(text, verbatim=True)).values[self.id_slot]
        return found

    def find(self, message: dict[str, Any]) -> Found:
        """The event and its values."""
        opened = self.envelopes.open(message)
        readings = list(map(self._read, opened.layers, [*opened.layers[1:], None]))
        best = max(range(len(readings)), key=lambda at: (readings[at][0], at))
        _, event, values = readings[best]
        for _, _, outer in reversed(readings[:best]):
            for slot in self.shared:
                if values[slot] is None and outer[slot] is not None:
                    values[slot] = outer[slot]
                    event = event | {str(self.lookup.names[slot]): outer[slot]}
        return Found(event, values, opened)

    def innermost(self, message: dict[str, Any]) -> dict[str, Any]:
        """The event that `find` gives, sooner, for a message whose last layer is known to hold it in plain JSON."""
        *outer, event = self.envelopes.open(message).layers
        for layer in reversed(outer):
            values = self.lookup.values(layer)
            if shared := [slot for slot in self.shared if values[slot] is not None]:
                own = self.lookup.values(event)
                event = event | {str(self.lookup.names[slot]): values[slot] for slot in shared if own[slot] is None}
        return event

    def why_empty(self, message: dict[str, Any], fields: int) -> Rejection:
        """The rejection of a message without any of the first `fields` names; it says where they are, if it can."""
        counts: Counter[str] = Counter()
        try:
            opened = self.envelopes.open(message)
            pending = [(opened.path, opened.layers[-1])]
            for path, node in pending:
                for key in list(node)[: _SEARCHED - len(pending)]:
                    if type(inner := follow(node, [key])) is list and len(inner) == 1:
                        inner = inner[0]
                    if type(inner) is dict:
                        pending.append(([*path, key], inner))
                        counts[".".join([*path, key])] = _scalars(self._read(inner)[2][:fields])
        except UnusableError as error:
            return error.rejection
        where = next((path for path, count in counts.most_common(1) if count), None)
        advice = f" They are under {quoted(where)}: give --event-path {quoted(where)}." if where else ""
        return Rejection(Cause.NO_KNOWN_FIELDS, _NO_KNOWN_FIELDS + advice)

    def _read(self, layer: dict[str, Any], inner: object = None) -> tuple[int, dict[str, Any], list[Any]]:
        values = self.lookup.values(layer)
        count = _scalars(values)
        own = layer if inner is None else {key: value for key, value in layer.items() if value is not inner}
        if not {dict, list}.isdisjoint(map(type, own.values())) and type(simple := plain(own)) is dict:
            others = self.lookup.values(simple)
            # A typed null turns an object into no value, which is as much a gain as one more value.
            if (_scalars(others), others.count(None)) > (count, values.count(None)):
                return _scalars(others), simple, others
        return count, layer, values


def _scalars(values: list[Any]) -> int:
    kinds = list(map(type, values))
    return len(kinds) - kinds.count(type(None)) - kinds.count(dict) - kinds.count(list)
