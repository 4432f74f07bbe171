"""The envelopes that change-data-capture tools, Kafka Connect and cloud queues put around an event."""

from collections.abc import Set
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from stream_icp.inputs.messages.dialects import connect_values, plain
from stream_icp.inputs.messages.json_objects import parse_object
from stream_icp.inputs.messages.logical import from_base64
from stream_icp.inputs.rejection import Cause, UnusableError

_MOST_LAYERS = 8
_INSERTS = {"c", "r", "i", "insert", "load", "read", "bootstrap-insert", "init"}
_UPDATES = {"u", "update", "modify", "replace", "update-insert"}
_OTHERS = {"d", "t", "m", "delete", "remove", "truncate", "update-delete"}


class Envelope(NamedTuple):
    """The keys that an envelope is known by, and the dotted paths of its event and of its operation on a row."""

    keys: frozenset[str]
    event: str
    operation: str | None = None


def _envelope(keys: str, event: str, operation: str | None = None) -> Envelope:
    return Envelope(frozenset(keys.split()), event, operation)


_CONNECT = _envelope("schema payload", "payload")
_DEBEZIUM = _envelope("op after", "after", "op")
_DEBEZIUM_CLOUD_EVENTS = (
    _envelope("iodebeziumop data", "data", "iodebeziumop"),
    _envelope("iodebeziumop data_base64", "data_base64", "iodebeziumop"),
)
"""They hold only `before` and `after`, which may be in Connect's envelope."""
_ENVELOPES = (
    _CONNECT,
    _DEBEZIUM,
    *_DEBEZIUM_CLOUD_EVENTS,
    _envelope("op before", "after", "op"),  # Debezium with nulls left out
    _envelope("op_type after", "after", "op_type"),  # GoldenGate
    _envelope("op_type before", "after", "op_type"),
    _envelope("database table type data", "data", "type"),  # Maxwell and Canal
    _envelope("data metadata", "data", "metadata.operation"),  # AWS DMS
    _envelope("control metadata", "data", "metadata.operation"),
    _envelope("payload source_metadata", "payload", "source_metadata.change_type"),  # Datastream
    _envelope("eventName dynamodb", "dynamodb.NewImage", "eventName"),
    _envelope("operationType fullDocument", "fullDocument", "operationType"),  # MongoDB
    _envelope("operationType documentKey", "fullDocument", "operationType"),
    _envelope("specversion data", "data"),  # CloudEvents
    _envelope("specversion data_base64", "data_base64"),
    _envelope("detail-type detail", "detail"),  # EventBridge
    _envelope("Type Message", "Message"),  # SNS
    _envelope("MessageId Body", "Body"),  # SQS
    _envelope("messageId body", "body"),
    _envelope("EventSource Sns", "Sns"),  # Lambda
    _envelope("eventSource kinesis", "kinesis.data"),
    _envelope("Records", "Records"),
    _envelope("Item", "Item"),  # DynamoDB's export
    _envelope("message subscription", "message.data"),  # Pub/Sub
    _envelope("messageId data", "data"),
    _envelope("topic partition offset payload", "payload"),  # kcat
    _envelope("topic partition offset value", "value"),  # Kafka's REST proxy
    _envelope("_airbyte_data", "_airbyte_data"),
)
_FLATTENED = frozenset({"__op", "__deleted"})
"""What Debezium's ExtractNewRecordState leaves of its envelope."""
_SIGNS = _FLATTENED.union(*(envelope.keys for envelope in _ENVELOPES))


@dataclass(slots=True)
class Opened:
    """A message and what is inside it."""

    layers: list[dict[str, Any]]
    """From the message inwards."""
    path: list[str] = field(default_factory=list)
    """The keys that lead to the last layer."""
    depths: list[int] = field(default_factory=lambda: [0])
    """How many of those keys lead to each layer."""
    declared: list[int] = field(default_factory=list)
    """The depths at which a Connect schema was applied."""
    operation: str = "insert"
    """`insert`, `update`, or `other` for a delete and whatever else brings no row."""
    batch: list[Any] | None = None
    """The events of an envelope that holds several."""
    debezium: bool = False


class Envelopes:
    """Opens the known envelopes, and the one that `event_path` leads through."""

    def __init__(self, event_path: str | None) -> None:
        self._path = split_path(event_path or "")
        self._stated = frozenset(self._path)

    def may_wrap(self, keys: Set[str]) -> bool:
        """Whether an object with some of these keys could be an envelope."""
        if not self._stated.isdisjoint(keys):
            return True
        if _SIGNS.isdisjoint(keys):
            return False
        return not _FLATTENED.isdisjoint(keys) or bool(_matching(_SIGNS.intersection(keys)))

    def signs(self, keys: Set[str]) -> frozenset[str]:
        """Those of an object's keys whose presence matters to `open`."""
        if not self.may_wrap(keys):
            return frozenset()
        return frozenset(keys) if "Item" in keys else (_SIGNS | self._stated).intersection(keys)

    def deciding(self, keys: Set[str]) -> set[tuple[str, ...]]:
        """The paths of the values that matter to `open`, in an object with these keys."""
        known = _matching(_SIGNS.intersection(keys))
        dotted = [path for envelope in known for path in (envelope.event, envelope.operation) if path]
        dotted += ["isDdl"] * bool(known) + ["schema"] * (_CONNECT in known)
        dotted += ["before"] * ("after" in self._stated)
        return {*(tuple(path.split(".")) for path in dotted), *((key,) for key in _FLATTENED | self._stated)}

    def open(self, message: dict[str, Any]) -> Opened:
        """The layers of a message. One that is no envelope, or lacks the stated path, is its own only layer."""
        opened, path = Opened([message]), self._path
        while len(opened.layers) < _MOST_LAYERS and opened.batch is None:  # each of a batch has its own operation
            layer = opened.layers[-1]
            if _SIGNS.isdisjoint(layer) and not (path and path[0] in layer):
                break
            inner, keys = _known(layer, opened)
            if path and path[: len(keys)] == keys and inner is not None:
                path = path[len(keys) :]
            elif path and path[0] in layer:
                if path[0] == "after" and opened.operation == "insert":
                    opened.operation = _implied_operation(layer)
                steps = 2 if path[1:] and path[1].isdecimal() else 1
                inner, keys, path = follow(layer, path[:steps]), path[:steps], path[steps:]
            if type(inner) is list and inner and all(type(each) is dict for each in inner):
                opened.batch, inner = inner if len(inner) > 1 else None, inner[0]
            if type(inner) is not dict:
                break
            opened.layers.append(inner)
            opened.path += keys
            opened.depths.append(len(opened.path))
        return opened


def split_path(path: str) -> list[str]:
    """The keys and indexes of a path, however JSONPath would write it.

    >>> split_path("$.items[0].id"), split_path("items[*].id")
    (['items', '0', 'id'], ['items', 'id'])
    """
    keys = (key.removesuffix("]") for key in path.removeprefix("$").replace("[", ".").split("."))
    return [key for key in keys if key not in ("", "*")]


def refusal(opened: Opened, *, labelled: bool) -> UnusableError | None:
    """Why the message is not one new event. An update may well be a label, since that is how a table records one."""
    if opened.operation == "other" or (opened.operation == "update" and not labelled):
        what = "an update of a row" if opened.operation == "update" else "a delete or a change to a table"
        return UnusableError(Cause.ROW_CHANGE, f"It is {what}, not a new transaction.")
    if opened.batch is not None:
        return UnusableError(Cause.NOT_AN_OBJECT, f"It holds {len(opened.batch)} events; send one in each message.")
    return None


@lru_cache(maxsize=256)
def _matching(signs: frozenset[str]) -> list[Envelope]:
    return [envelope for envelope in _ENVELOPES if envelope.keys <= signs]


def _known(layer: dict[str, Any], opened: Opened) -> tuple[Any, list[str]]:
    """What a known envelope holds, and under which keys. Notes its operation in `opened`."""
    flattened = plain(layer.get("__op"))
    if str(plain(layer.get("__deleted"))).lower() == "true" or flattened in ("u", "d"):
        opened.operation = "update" if flattened == "u" else "other"
    for envelope in _matching(_SIGNS.intersection(layer)):
        if len(envelope.keys) == 1 and len(layer) > 1 and "Item" in layer:
            continue
        keys = envelope.event.split(".")
        inner = follow(layer, keys)
        if envelope.operation is not None:
            if (operation := _operation(layer, envelope, inner)) is None:
                continue
            opened.operation = operation if opened.operation == "insert" else opened.operation
            opened.debezium |= envelope is _DEBEZIUM or envelope in _DEBEZIUM_CLOUD_EVENTS
        elif type(inner) not in (dict, list):
            continue
        opened.declared += [len(opened.path)] * (envelope is _CONNECT)
        return connect_values(layer["schema"], inner) if envelope is _CONNECT else inner, keys
    if opened.debezium and "after" not in opened.path:  # the operation stood further out than the rows
        return follow(layer, ["after"]), ["after"]
    return None, []


def _implied_operation(layer: dict[str, Any]) -> str:
    """What was done to the row in `after`, where no known envelope says so. A row that was there before is not new."""
    before = follow(layer, ["before"])
    if type(before) is not dict or not before:
        return "insert"
    return "other" if layer["after"] is None else "update"


def _operation(layer: dict[str, Any], envelope: Envelope, inner: Any) -> str | None:
    """What was done to the row, or `None` if the keys only happen to be an envelope's."""
    said = plain(follow(layer, str(envelope.operation).split("."), parse=False))
    if not isinstance(said, str) or (inner is not None and type(inner) not in (dict, list)):
        return None
    if layer.get("isDdl") is True or (inner is None and "control" in envelope.keys):
        return "other"
    said = said.lower()
    return "insert" if said in _INSERTS else "update" if said in _UPDATES else "other" if said in _OTHERS else None


def follow(node: Any, keys: list[str], *, parse: bool = True) -> Any:
    """The value at some keys. An object that was sent as a string, in base64 or not, is read."""
    for key in keys:
        if type(node) is list:
            node = node[int(key)] if key.isdecimal() and int(key) < len(node) else None
        else:
            node = node.get(key) if type(node) is dict else None
        if parse and isinstance(node, str):
            try:
                node = parse_object(from_base64(node) or node.encode())
            except UnusableError as error:
                if error.rejection.cause == Cause.TOO_DEEP:
                    raise
    return node
