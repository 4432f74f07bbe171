"""Run the checks of a feed on its events, and say what they find."""

import logging
from collections.abc import Sequence

import numpy as np

from stream_icp.alarms.feed.entities import EntityCheck
from stream_icp.alarms.feed.faults import BLOCK, Check, Fault
from stream_icp.alarms.feed.numbers import NumberCheck
from stream_icp.alarms.feed.times import AHEAD, TimeCheck
from stream_icp.conformal.arrays import Floats
from stream_icp.features.entities import model_schema
from stream_icp.inputs.names import quoted
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema

logger = logging.getLogger(__name__)


class FeedWatch:
    """A watch for fields that the producer has begun to send in another form than history had.

    To the models such a fault looks like drift, but the answer is the opposite: mend the producer, and learn nothing
    meanwhile. The reference is the calibration inliers as models see them, in history's order, and holds one in
    `thinning` of its inliers. Faults are named for the user's columns, never for derived features.
    """

    def __init__(self, reference: Rows, schema: Schema, thinning: float = 1.0) -> None:
        column_of = {field.name: at for at, field in enumerate(model_schema(schema).numeric)}
        kinds = {field.name: field.kind for field in model_schema(schema).numeric}
        sent = {field.name: column_of[field.name] for field in schema.numeric if field.name in column_of}
        values = reference.numbers
        clock = schema.entities and schema.entities.time
        self._checks: list[Check] = [
            TimeCheck(name, column, values, thinning, name == clock)
            for name, column in sent.items()
            if kinds[name] == "timestamp"
        ]
        if numbers := {name: column for name, column in sent.items() if kinds[name] == "number"}:
            self._checks.append(NumberCheck(values, numbers))
        self._entities = schema.entities
        if schema.entities and (entity_check := EntityCheck.of(schema.entities, values, column_of)):
            self._checks.append(entity_check)
        self._pending: list[Floats] = []
        self._waiting = 0
        self.faults: dict[str, Fault] = {}

    def update(self, rows: Rows) -> Sequence[str]:
        """Take the next events, and bring `faults` up to date. Returns the fields that were broken among them."""
        broken = dict.fromkeys(self.faults)
        self._pending.append(rows.numbers)
        self._waiting += len(rows)
        if self._waiting < BLOCK:
            return list(broken)
        numbers = self._pending[0] if len(self._pending) == 1 else np.concatenate(self._pending)
        count, self._waiting = divmod(len(numbers), BLOCK)
        self._pending = [numbers[count * BLOCK :]] if self._waiting else []
        blocks = numbers[: count * BLOCK].reshape(count, BLOCK, numbers.shape[1])
        with np.errstate(all="ignore"):  # Events may hold any number.
            for check in self._checks:
                for name, fault in check.examine(blocks):
                    if fault and not self._follows_from_the_time(name):
                        self._note(name, fault)
                        broken[name] = None
                    elif self.faults.pop(name, None):
                        logger.info("The field %s is sound again", quoted(name))
        return list(broken)

    def _follows_from_the_time(self, name: str) -> bool:
        """With times in another unit, or far ahead, every entity looks new."""
        if self._entities is None or name != self._entities.entity:
            return False
        time_fault = self.faults.get(self._entities.time)
        return time_fault is not None and (time_fault.factor is not None or time_fault is AHEAD)

    def _note(self, name: str, fault: Fault) -> None:
        self.faults[name] = fault
        logger.warning(
            "The field %s %s. Mend the producer or, if the change is meant, `fit` on history in the new form. "
            "Flags cannot be trusted meanwhile, and nothing is learned.",
            *(quoted(name), fault.description),
        )
