"""The Schema Registry wire format: a zero byte, a schema's id in four bytes, and Avro, Protobuf or JSON."""

from collections.abc import Callable, Sequence

from stream_icp.inputs.messages.json_objects import HEADER_BYTES, MAX_BYTES, is_framed
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection, UnusableError


class Wire:
    """Turns framed messages into JSON. Without a registry, and for any other message, it changes nothing."""

    def __init__(self, options: ReadOptions) -> None:
        self._registry = None
        if options.schema_registry:
            from stream_icp.inputs.messages.registry import Registry

            self._registry = Registry.shared(options.schema_registry, options.schema_registry_ca)

    def json(self, value: bytes, *, defaults: bool = True) -> bytes:
        """The message's JSON, or `UnusableError`."""
        if self._registry is None or not is_framed(value) or len(value) > MAX_BYTES:
            return value
        return self._registry.reader(int.from_bytes(value[1:HEADER_BYTES]))(value[HEADER_BYTES:], defaults)

    def all_json(
        self, values: Sequence[bytes | None], read: Callable[[bytes], bytes]
    ) -> tuple[Sequence[bytes | None], dict[int, Rejection]]:
        """The JSON that `read` makes of each message, or `None` and the reason."""
        if self._registry is None:
            return values, {}
        texts: list[bytes | None] = []
        rejections = {}
        for index, value in enumerate(values):
            try:
                texts.append(value and read(value))
            except UnusableError as error:
                texts.append(None)
                rejections[index] = error.rejection
        return texts, rejections
