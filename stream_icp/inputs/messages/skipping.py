"""Tell the messages that --skip says are not payments."""

from collections.abc import Sequence

from stream_icp.inputs.conditions import conditions
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.messages.row_builder import Values
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.schema import Schema


class SkipRules:
    """The model's conditions and those of this run.

    Attributes:
        names: The model's `fields`, followed by those that only the conditions read.
    """

    def __init__(self, schema: Schema, options: ReadOptions, fields: Sequence[str]) -> None:
        self._conditions = conditions((*schema.skip, *options.skip))
        self.names = list(fields)
        for condition in self._conditions:
            if Lookup([*self.names, schema.id_field], schema.dropped).role(condition.name).slot is None:
                self.names.append(condition.name)
        lookup = Lookup([*self.names, schema.id_field], schema.dropped)
        self._slots = [lookup.role(condition.name).slot or 0 for condition in self._conditions]
        self._defaults = {lookup.role(name).slot: text for name, text in options.defaults}

    def among(self, records: Sequence[Values]) -> dict[int, Rejection]:
        """The records to skip, by position."""
        skipped: dict[int, Rejection] = {}
        for condition, slot in zip(self._conditions, self._slots, strict=True):
            why = Rejection(Cause.SKIPPED, f"By its field {quoted(condition.name)}, --skip says that it is no payment.")
            default = self._defaults.get(slot)
            for at, record in enumerate(records):
                if condition.holds(default if record[slot] is None else record[slot]):
                    skipped.setdefault(at, why)
        return skipped
