"""The decoder's fast path: shapes that are learnt from usable messages. What none accepts takes the general path."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from stream_icp.inputs.messages.envelopes import Opened
from stream_icp.inputs.messages.finder import Finder
from stream_icp.inputs.messages.json_objects import MAX_BYTES
from stream_icp.inputs.messages.keys import Finite, Keys
from stream_icp.inputs.messages.routes import Route, find_route
from stream_icp.inputs.messages.shape import NUMBER, WHOLE, Numbers, Plan, Shape, build_shape
from stream_icp.inputs.options import ReadOptions

_MAX_ROUTES = 6
_MAX_PATIENCE = 1024
_REFUSED = (ValueError, RecursionError)


class Shapes:
    """A stream's shapes: for each of a few routes, one for each way to take numbers. The last keeps text as it is."""

    def __init__(self, finder: Finder, floats: int, options: ReadOptions) -> None:
        """The first `floats` slots take any finite float as it is."""
        self._finder, self._records = finder, bool(options.schema_registry)
        self._types = [
            NUMBER if slot < floats else Finite | int | str | bool | None for slot in range(len(finder.lookup.names))
        ]
        self._types[finder.id_slot] = WHOLE
        unfit = {Numbers.BARE: self._records, Numbers.QUOTED: options.decimal == ","}
        self._ways = [way for way in Numbers if not unfit.get(way)]
        self._keys: dict[Route, list[Keys]] = {}
        self._shapes: dict[Route, list[Shape]] = {}
        self._usual: Shape | None = None
        self._stale: set[Route] = set()
        self._misses, self._patience = 0, 1

    def read(self, contents: Sequence[Any], records: list[Any]) -> Iterator[int]:
        """Append the values of each message to `records`, pausing to yield the index of each that no shape accepts."""
        if not all(contents) or max(map(len, contents), default=0) > MAX_BYTES:
            contents = [content if content and len(content) <= MAX_BYTES else b"" for content in contents]
        index, shape, remaining = 0, self._usual, self._usual and self._usual.read_all(contents)
        while index < len(contents):
            if remaining is not None:
                before = len(records)
                try:
                    records.extend(remaining)  # which keeps what came before an error, and can go on after it
                    return
                except _REFUSED:
                    index += len(records) - before
            if (record := self._read_otherwise(contents[index], shape)) is not None:
                records.append(record)
            else:
                yield index
            index += 1
            if self._usual is not shape:
                shape = self._usual
                remaining = shape and shape.read_all(contents[index:])

    def layers(self, text: bytes) -> int:
        """How many layers the message has, if a shape accepts it, so that its event is the last of them; or else 0."""
        for route, shapes in self._shapes.items():
            with suppress(*_REFUSED):
                shapes[-1].read(text)
                return sum(stop.is_layer for stop in route)
        return 0

    def learn(self, opened: Opened) -> None:
        """Note the keys of a usable message.

        Learning and building are dear, so a stream whose keys never settle gets them less and less often.
        """
        self._misses += 1
        if self._misses % (1 + self._patience // 64):
            return
        if found := find_route(opened, self._finder.envelopes, self._finder.lookup):
            self._note(*found)
        if self._misses >= self._patience:
            while self._stale:
                self._build(self._stale.pop())
            self._misses, self._patience = 0, min(2 * self._patience, _MAX_PATIENCE)

    def _read_otherwise(self, content: Any, tried: Shape | None) -> Any:
        for shapes in self._shapes.values():
            for at, shape in enumerate(shapes):
                if shape is not tried:
                    try:
                        record = shape.read(content)
                    except _REFUSED:
                        continue
                    if shape is not shapes[-1]:  # which would accept every later message, and slowly
                        shapes.insert(0, shapes.pop(at))
                    self._usual = shapes[0]
                    return record
        return None

    def _note(self, route: Route, objects: list[dict[str, Any]]) -> None:
        if route not in self._keys:
            if len(self._keys) >= _MAX_ROUTES:
                self._forget(next(iter(self._keys)))
            self._keys[route] = [Keys(stop, self._finder.lookup, self._finder.id_slot) for stop in route]
        changed = [keys.learn(each) for keys, each in zip(self._keys[route], objects, strict=True)]
        if any(changed) or len(route) > 1:  # in an envelope, a field that was required may now be null
            self._stale.add(route)

    def _build(self, route: Route) -> None:
        keys, finder = self._keys[route], self._finder
        # Keys that came in different messages must not make an envelope together.
        unsettled = any(finder.envelopes.signs(each.names()) != each.stop.signs for each in keys)
        plan = None if unsettled else Plan.of(keys, [slot for slot in finder.shared if slot <= finder.id_slot])
        if plan is None:
            self._forget(route)
            return
        self._shapes[route] = [build_shape(plan, self._types, way, records=self._records) for way in self._ways]
        self._usual = self._shapes[route][0]

    def _forget(self, route: Route) -> None:
        del self._keys[route]
        self._shapes.pop(route, None)
        self._stale.discard(route)
