"""The rows of a history of JSON messages, taken out of their envelopes and dialects."""

import logging
from collections.abc import Collection
from typing import Any

from stream_icp.inputs.messages.dialects import is_tag, plain
from stream_icp.inputs.messages.envelopes import Envelopes
from stream_icp.inputs.messages.lookup import Lookup
from stream_icp.inputs.names import quoted

logger = logging.getLogger(__name__)

AS_SENT = "\0"
"""The key under which a row also holds its message, for those who name a field by its place in that."""


class Unwrapper:
    """Opens the messages of one file, and remembers what it met."""

    def __init__(self, event_path: str | None, named: Collection[str] = ()) -> None:
        self._named = Lookup(list(named))
        self.updates: list[dict[str, Any]] = []
        """The `named` columns of each update, since that is how a table records a label."""
        self._event_path = event_path
        self._envelopes = Envelopes(event_path)
        self._paths: set[str] = set()
        self._changes = 0
        self.debezium = False

    def rows(self, message: dict[str, Any]) -> list[dict[str, Any]]:
        """The new events in a message."""
        event = message
        if self._envelopes.may_wrap(message.keys()):
            opened = self._envelopes.open(message)
            if opened.operation != "insert":
                self._changes += 1
                if opened.operation == "update":
                    for event in opened.batch or opened.layers[-1:]:
                        self._note_update(event)
                return []
            self._paths.add(".".join(opened.path))
            if opened.batch:  # each may have an envelope of its own
                return [row | {AS_SENT: message} for event in opened.batch for row in self.rows(event)]
            event = opened.layers[-1]
            self.debezium |= opened.debezium
            if opened.debezium and "op" not in opened.layers[-2]:  # a CloudEvent, whose `after.amount` may be named
                self._paths.add("after")
                message = message | {"after": event}
        elif {dict, list}.isdisjoint(map(type, message.values())):
            return [message]
        else:
            self._paths.add("")
        event = simple if type(simple := plain(event)) is dict else event
        return [message if event == message else event | {AS_SENT: message}]

    def _note_update(self, event: dict[str, Any]) -> None:
        """A null clears a column, and is noted as an empty cell. A column that is left out stays as it was."""
        event = simple if type(simple := plain(event)) is dict else event
        present, named = self._named.present(event), zip(self._named.names, self._named.values(event), strict=True)
        update = {str(name): "" if value is None else value for at, (name, value) in enumerate(named) if at in present}
        if update:
            self.updates.append(update)

    def own_name(self, name: str) -> str | None:
        """The event's name for a dotted name in the message: `amount` for `after.amount.double`."""
        for path in sorted(self._paths, key=len, reverse=True):
            if not path or name.startswith(f"{path}."):
                return ".".join(key for key in name.removeprefix(f"{path}.").split(".") if not is_tag(key))
        return None

    def report(self, source: str) -> None:
        """Warn of what was left out or not found."""
        if self._changes:
            logger.warning(
                "%s: deletes and updates (%d) are left out, since they are not new transactions. "
                "Only the label of an update is read.",
                *(source, self._changes),
            )
        if self._event_path and not any(self._paths):
            logger.warning("%s has nothing at %s, so its rows are read as they are.", source, quoted(self._event_path))
