"""Mask fields in flags, for readers of the flags who must not see card numbers."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import msgspec

from stream_icp.features.derived import derived
from stream_icp.inputs.messages.json_objects import parse_object
from stream_icp.inputs.messages.logical import record_json
from stream_icp.inputs.names import loose_key, quoted
from stream_icp.inputs.rejection import UnusableError
from stream_icp.inputs.schema import Schema
from stream_icp.models.reasons import Reason
from stream_icp.screening.records import FlagRecord

logger = logging.getLogger(__name__)

MASK = "[redacted]"
GIVES_AMOUNT_AWAY = "--priority money would give away the amount that --redact masks. Leave out one of them."
_REMEMBERED = 4096


class Redaction:
    """The fields of `--redact`. A name or dotted path matches at any depth, in lists too, and in any naming convention.

    So `card_number` masks `payer.cardNumber`, and `payer` masks all that is in it.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = {loose_key(name): name for name in names}
        self._matches: dict[str, bool] = {}
        self._matched: set[str] = set()
        self._checked = False

    def apply(self, flag: FlagRecord, schema: Schema) -> None:
        """Mask a flag's event, reasons, id and case."""
        flag.event = msgspec.Raw(self._masked_json(bytes(flag.event), ""))
        if flag.reasons:
            flag.reasons = [self.masked_reason(reason, schema) for reason in flag.reasons]
        if self.covers_id(schema):
            flag.id, flag.case = MASK, None if flag.case is None else MASK

    def check(self, events: Iterable[bytes], schema: Schema, keys: Iterable[bytes | None] = ()) -> None:
        """Warn once of each name that neither history nor these first events have, and if their messages have keys.

        A key may be in any format, so nobody can tell that it does not hold a masked value.
        """
        if self._checked:
            return
        self._checked = True
        if any(keys):
            logger.warning(
                "Each flag has its event's key, which --redact does not mask. If that holds a masked value, such as "
                "the card, add --redact-keys."
            )
        for event in events:
            self._masked_json(event, "")
        for name in (*(field.name for field in schema.fields), schema.id_field or "", *schema.dropped):
            self.covers(name)
        for key, name in self._names.items():
            if key not in self._matched:
                logger.warning("--redact names %s, which neither history nor the first events have.", quoted(name))

    def covers(self, path: str) -> bool:
        """Whether a name is some consecutive steps of a dotted path."""
        if (covered := self._matches.get(path)) is None:
            steps = path.split(".")
            stretches = (steps[start:stop] for stop in range(len(steps) + 1) for start in range(stop))
            found = {loose_key(".".join(each)) for each in stretches} & self._names.keys()
            self._matched |= found
            if len(self._matches) >= _REMEMBERED:
                self._matches.clear()
            covered = self._matches[path] = bool(found)
        return covered

    def covers_id(self, schema: Schema) -> bool:
        return schema.id_field is not None and self.covers(schema.id_field)

    def covers_time(self, schema: Schema) -> bool:
        return schema.entities is not None and self.covers(schema.entities.time)

    def covers_amount(self, schema: Schema) -> bool:
        amount = schema.entities and schema.entities.amount
        return bool(amount and self.covers(amount))

    def _masked_json(self, text: bytes, prefix: str) -> bytes:
        return record_json(self._masked(parse_object(text, verbatim=True), prefix))

    def _masked(self, node: Any, prefix: str) -> Any:
        if isinstance(node, dict):
            return {
                name: MASK if self.covers(prefix + name) else self._masked(value, f"{prefix}{name}.")
                for name, value in node.items()
            }
        if isinstance(node, list):
            return [self._masked(value, prefix) for value in node]
        if isinstance(node, str) and node.lstrip().startswith("{"):  # an object that was encoded twice
            with suppress(UnusableError):
                masked = self._masked_json(node.encode(), prefix).decode()
                return masked if MASK in masked else node
        return node

    def covers_feature(self, name: str, schema: Schema) -> bool:
        """The features of an amount, such as the previous one, tell it too. Those of a card never hold its number."""
        entities = schema.entities
        if entities and name in (feature.name for feature in derived(entities)):
            return bool(entities.amount and entities.amount in name) and self.covers_amount(schema)
        return self.covers(name)

    def masked_reason(self, reason: Reason, schema: Schema) -> Reason:
        is_masked = self.covers_feature(reason.feature, schema)
        return msgspec.structs.replace(reason, field=reason.feature, value=MASK) if is_masked else reason
