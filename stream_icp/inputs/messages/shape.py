"""A typed decoder for the messages of one route, generated from the keys that they have had.

Its Structs forbid unknown keys, hold one spelling of each field, pin what decides how an envelope opens, and require
enough fields that the event is the layer with most. So whatever it accepts, the general path accepts with the same
values.
"""

from binascii import a2b_base64
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import partial, reduce
from operator import attrgetter, itemgetter, or_
from typing import Any, NamedTuple, get_args

import msgspec

from stream_icp.inputs.messages.dialects import connect_values, declared_type, field_schema
from stream_icp.inputs.messages.keys import Finite, Keys, NoFloat, define_struct
from stream_icp.inputs.messages.logical import CONNECT_DECIMAL
from stream_icp.inputs.messages.lookup import KeyPath

Step = Callable[[Any], Any]

NUMBER: Any = Finite | str | None
"""The type of a field that takes any float as it is."""
WHOLE: Any = int | NoFloat | str | None


class Numbers(Enum):
    """How a shape takes the fields of the type `NUMBER`, from the fastest way to the one that refuses least."""

    BARE = auto()
    """Only for JSON, whose bare numbers are all finite."""
    QUOTED = auto()
    """msgspec reads numbers in quotes too."""
    TEXT = auto()
    """What is in quotes stays text."""


class Shape(NamedTuple):
    """The steps from a message's content to its values. Each runs in C, and raises `ValueError` at another shape."""

    steps: tuple[Step, ...]

    def read_all(self, contents: Iterable[Any]) -> Iterator[Any]:
        """It can go on after an error."""
        for step in self.steps:
            contents = map(step, contents)
        return iter(contents)

    def read(self, content: Any) -> Any:
        """One value for each slot; more may follow."""
        for step in self.steps:
            content = step(content)
        return content


class Plan(NamedTuple):
    """Which values are taken from where, for the keys of a route."""

    route: Sequence[Keys]
    sources: dict[int, int]
    """For each slot that only the envelope fills, the stop that has it."""
    required: set[int]
    """The slots that the event must fill, or else the general path might look further out."""

    @classmethod
    def of(cls, route: Sequence[Keys], shared: Collection[int]) -> "Plan | None":
        """`None` if no types can vouch for the route."""
        *outer, event = route
        sources = {slot: at for at, keys in enumerate(outer) for slot in keys.fields if slot in shared}
        required = sources.keys() & event.fields.keys()
        sources = {slot: at for slot, at in sources.items() if slot not in required}
        rivals = max((len(keys.fields) for keys in outer), default=0)
        required |= set(sorted(event.filled - required)[: max(rivals - len(required), 0)])
        packed = any(keys.stop.packing for at in sources.values() for keys in outer[at:])
        if len(required) < rivals or packed or sum(keys.stop.declares for keys in route) > 1:
            return None
        return cls(route, sources, required)


def build_shape(plan: Plan, types: Sequence[Any], numbers: Numbers, *, records: bool) -> Shape:
    """With `records`, a message may be plain values as well as JSON."""
    strict = numbers is not Numbers.QUOTED
    *outer, event = plan.route
    declared = _declared(plan)
    types = [_slot_type(kind, declared.get(slot), numbers) for slot, kind in enumerate(types)]
    # A slot that the event has never had gets a key that is never learnt, and that may only be null.
    paths = [event.fields.get(slot, (f"\x7f{slot}",)) for slot in range(len(types))]
    leaves = {path: types[slot] if slot in event.fields else None for slot, path in enumerate(paths)}
    leaves |= {paths[slot]: _not_null(types[slot]) for slot in plan.required}
    kind, attributes = _define(event, leaves, range(len(types)), [paths[slot] for slot in plan.required], {})
    getters = [attributes[path] for path in paths]
    in_order = getters == [f"f{slot}" for slot in range(len(paths))]
    steps: list[Step] = [msgspec.structs.astuple if in_order else attrgetter(*getters)]
    if declared:
        steps.append(partial(_convert, list(declared.items())))

    inwards = ""
    for at, keys in reversed(list(enumerate(outer))):
        key, own = (keys.stop.key or "",), [slot for slot, source in plan.sources.items() if source == at]
        if keys.stop.packing == "list":
            kind, steps = tuple[kind], [itemgetter(0), *steps]  # type: ignore[valid-type]
        elif keys.stop.packing:
            steps = [msgspec.json.Decoder(kind, strict=strict).decode, *steps]
            kind, steps = str, [partial(a2b_base64, strict_mode=True)] * (keys.stop.packing == "base64") + steps
        leaves = {key: kind} | {keys.fields[slot]: _not_null(types[slot]) for slot in own}
        inwards = f"f0.{inwards}".rstrip(".")
        copies = {keys.fields[slot]: (attrgetter(inwards), getters[slot]) for slot in own}
        kind, _ = _define(keys, leaves, own, list(leaves), copies)
        steps = [attrgetter("f0"), *steps]

    decode: Step = msgspec.json.Decoder(kind, strict=strict).decode

    def decode_or_convert(content: Any) -> Any:
        return msgspec.convert(content, kind, strict=strict) if type(content) is dict else decode(content)

    return Shape((decode_or_convert if records else decode, *steps))


def _define(
    keys: Keys,
    leaves: dict[KeyPath, Any],
    read: Collection[int],
    required: list[KeyPath],
    copies: Mapping[KeyPath, tuple[Step, str]],
) -> tuple[Any, dict[KeyPath, str]]:
    """The Struct of one stop. `copies` say which of its values go to which attribute of the event."""
    pins = [_Pin(path, text) for path, text in keys.stop.pins if not text.startswith(b'"')]

    def finish(part: Any) -> None:
        for pin, value_of in checks:
            pin.check(value_of(part))
        for value_of, event_of, attribute in moves:
            setattr(event_of(part), attribute, value_of(part))

    needed = [*required, *((key,) for key in keys.stop.signs), *(path for path, _ in keys.stop.pins)]
    kind, attributes = define_struct(leaves | keys.others(read), needed, finish if pins or copies else None)
    checks = [(pin, attrgetter(attributes[pin.path])) for pin in pins]
    moves = [(attrgetter(attributes[path]), *target) for path, target in copies.items()]
    return kind, attributes


class _Pin:
    """A value that must stay as it was. A Connect schema is long, so it is compared as it was last written."""

    def __init__(self, path: KeyPath, text: bytes) -> None:
        self.path, self._text = path, text
        self._last: Any = self

    def check(self, value: Any) -> None:
        if value == self._last and type(value) is type(self._last):
            return
        if msgspec.json.encode(msgspec.json.decode(msgspec.json.encode(value))) != self._text:
            raise ValueError("another value")
        self._last = value.copy() if isinstance(value, msgspec.Raw) else value


def _declared(plan: Plan) -> dict[int, dict[str, Any]]:
    """The Connect schema of each slot that is a decimal, a date or a time."""
    found, schema = {}, None
    for at, keys in enumerate(plan.route):
        for slot, path in keys.fields.items():
            if plan.sources.get(slot, len(plan.route) - 1) == at and (kind := declared_type(schema, path)):
                found[slot] = kind
        if keys.stop.packing:
            schema = None
        elif keys.stop.declares:
            schema = msgspec.json.decode(dict(keys.stop.pins)["schema",])
        else:
            schema = field_schema(schema, keys.stop.key or "")
    return found


def _convert(declared: list[tuple[int, dict[str, Any]]], record: Sequence[Any]) -> list[Any]:
    values = list(record)
    for slot, schema in declared:
        values[slot] = connect_values(schema, values[slot])
    return values


def _slot_type(kind: Any, declared: dict[str, Any] | None, numbers: Numbers) -> Any:
    if kind is not NUMBER:
        return kind
    if declared:
        return NUMBER if declared.get("name") == CONNECT_DECIMAL else WHOLE
    return {Numbers.BARE: float | None, Numbers.QUOTED: Finite | None, Numbers.TEXT: NUMBER}[numbers]


def _not_null(kind: Any) -> Any:
    return reduce(or_, (each for each in get_args(kind) if each is not type(None)))
