"""The Schema Registry wire format: a zero byte, a schema's id in four bytes, and Avro, Protobuf or JSON."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from stream_icp.inputs.messages.json_objects import HEADER_BYTES, MAX_BYTES, is_framed
from stream_icp.inputs.messages.logical import record_json
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection, UnusableError

Content = bytes | dict[str, Any]
"""A message's JSON, or the plain values of its Avro or Protobuf record."""

Read = TypeVar("Read", bound=Content)


class Wire:
    """The reader of a topic's framed messages. Without a registry, and for any other message, it changes nothing."""

    def __init__(self, options: ReadOptions, topic: str | None) -> None:
        self._registry = None
        if options.schema_registry:
            from stream_icp.inputs.messages.registry import Registry

            subject = topic and f"{topic}-value"
            self._registry = Registry.shared(
                options.schema_registry, options.schema_registry_ca, subject, options.lenient_certificates
            )

    def content(self, value: bytes, defaults: bool = True) -> Content:
        """What the message holds, or `UnusableError`."""
        if self._registry is None or not is_framed(value) or len(value) > MAX_BYTES:
            return value
        record = self._registry.reader(int.from_bytes(value[1:HEADER_BYTES]))(value[HEADER_BYTES:], defaults)
        return record if type(record) is dict or type(record) is bytes else record_json(record)

    def json(self, value: bytes, *, defaults: bool = True) -> bytes:
        """The message's JSON, or `UnusableError`."""
        content = self.content(value, defaults)
        return record_json(content) if isinstance(content, dict) else content

    def read_all(
        self, values: Sequence[bytes | None], read: Callable[[bytes], Read]
    ) -> tuple[Sequence[Read | bytes | None], dict[int, Rejection]]:
        """What `read` makes of each message, or `None` and the reason."""
        if self._registry is None:
            return values, {}
        contents: list[Read | bytes | None] = []
        rejections = {}
        for index, value in enumerate(values):
            try:
                contents.append(value and read(value))
            except UnusableError as error:
                contents.append(None)
                rejections[index] = error.rejection
        return contents, rejections


def as_json(content: Content | None) -> bytes | None:
    """A message's content as the general path takes it."""
    return record_json(content) if isinstance(content, dict) else content
