"""Keep of a label's event only what the model reads. An ignored field may hold a card number."""

from typing import Any

from stream_icp.inputs.messages.json_objects import parse_object
from stream_icp.inputs.messages.logical import record_json
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.schema import Schema


class EventStripper:
    """A filter for the events that the pool stores. What is left decodes to the same row, id and label."""

    def __init__(self, schema: Schema) -> None:
        fields = [*schema.fields, *([schema.label_time] if schema.label_time else [])]
        names = [name for field in fields for name in (field.name, field.clock)]
        self._lookup = Lookup([*names, schema.id_field, schema.label], schema.dropped)

    def strip(self, event: bytes) -> bytes:
        """An event's JSON without its other fields; the very same text if it has none."""
        whole = parse_object(event, verbatim=True)
        read = self._read(whole, "")
        return event if read is whole else record_json(read)

    def _read(self, node: dict[str, Any], prefix: str) -> dict[str, Any]:
        read, changed = {}, False
        for name, value in node.items():
            slot, _, is_parent = self._lookup.role(prefix + name)
            if is_parent and isinstance(value, dict):
                read[name] = self._read(value, f"{prefix}{name}.")
                changed |= read[name] is not value
            elif slot is not None or (is_parent and value is None):
                read[name] = value
        return read if changed or len(read) < len(node) else node
