"""What a message of a processor's feed means, by --fraud-when and --clear-when."""

import logging
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from stream_icp.inputs.conditions import FieldCondition, conditions
from stream_icp.inputs.messages.disputes import Surroundings, endings, opened_object
from stream_icp.inputs.messages.envelopes import split_path
from stream_icp.inputs.messages.json_objects import MAX_DEPTH
from stream_icp.inputs.names import name_words, quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, UnusableError
from stream_icp.inputs.words import word

logger = logging.getLogger(__name__)

_KINDS = {"type", "kind", "reason", "status", "category", "event", "outcome"}
_BESIDE_A_KIND = {"code", "name", "description", "dispute", "chargeback", "notification", "network", "scheme"}
_MOST_KIND_FIELDS = 100


class Meanings:
    """A message is cleared if any --clear-when holds, and else fraud if any --fraud-when does."""

    def __init__(self, options: ReadOptions) -> None:
        self._fraud, self._clear = conditions(options.fraud_when), conditions(options.clear_when)
        self._first_kinds: dict[tuple[str, ...], str | None] = {}

    def verdict(self, around: Surroundings, own_label: bool | None) -> bool | None:
        """Whether the message means fraud; `None` leaves that to its label. `UnusableError` if it is no label at all.

        An analyst's label on the same topic has none of the conditions' fields, so it stands.
        """
        if not (self._fraud or self._clear):
            return None
        fields = _nearest_fields(around)
        if _any_holds(self._clear, fields):
            return False
        if _any_holds(self._fraud, fields):
            return True
        is_of_the_feed = any(_key(condition.name) in fields for condition in self._fraud)
        if self._fraud and (own_label is None or (own_label and is_of_the_feed)):
            lack = "" if is_of_the_feed else f" It has no field {quoted(self._fraud[0].name)}."
            raise UnusableError(Cause.SKIPPED, f"It meets no --fraud-when or --clear-when.{lack}")
        return None

    def note_assumed_fraud(self, around: Surroundings) -> None:
        """Warn, once for each field, if the messages that --default makes frauds are of several kinds."""
        for path, node in around:
            for name in filter(_tells_the_kind, node):
                if not isinstance(value := node[name], str | int | float) or value == "":
                    continue
                key = (*path, name)
                if len(self._first_kinds) < _MOST_KIND_FIELDS:
                    self._first_kinds.setdefault(key, word(value))
                if self._first_kinds.get(key) not in (None, word(value)):
                    self._first_kinds[key] = None
                    logger.warning(
                        "The labels are of several kinds, by their field %s, and --default makes every one a fraud. "
                        "Refunds, undelivered goods and won disputes are not: give --fraud-when %s in its place, and "
                        "--clear-when for what takes a fraud back.",
                        *(quoted(name), quoted(f"{name}=VALUE")),
                    )


def _any_holds(stated: Iterable[FieldCondition], fields: Mapping[str, Any]) -> bool:
    return any(condition.holds(fields.get(_key(condition.name))) for condition in stated)


def _nearest_fields(around: Surroundings) -> dict[str, Any]:
    """Each value under its path and every end of that. The least nested wins, and then the one nearest to the id.

    Lists are passed over, since their other items are other labels.
    """
    fields: dict[str, Any] = {}
    pending = list(around)
    for above, node in pending:
        for key, value in node.items():
            if type(inner := opened_object(value)) is dict and len(above) < MAX_DEPTH:
                pending.append(((*above, key), inner))
            elif type(value) is not list:
                for ending in endings((*above, key)):
                    fields.setdefault(ending, value)
    return fields


@lru_cache(maxsize=256)
def _key(name: str) -> str:
    return next(iter(endings(tuple(split_path(name)))), "")


@lru_cache(maxsize=4096)
def _tells_the_kind(name: str) -> bool:
    """As `eventCode` and `dispute_reason` do, but not `card_type` or `event_id`."""
    words = set(name_words(name.rpartition(".")[2]))
    return bool(words & _KINDS) and words <= _KINDS | _BESIDE_A_KIND
