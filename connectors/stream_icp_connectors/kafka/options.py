"""The options of the Kafka connector."""

import hashlib
import re
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator

from stream_icp.durations import read_moment
from stream_icp.errors import InputError
from stream_icp.streaming.connector import Output
from stream_icp_connectors.kafka.passthrough import Settings, check_passthrough
from stream_icp_connectors.kafka.security import OptionsTable, Sasl, Tls

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?")
_LONGEST_TOPIC = 249 - len(".dead-letters")
_FLAGS = ("bootstrap", "topic", "group", "client", "output_prefix", "start", "lenient_certificates")

Seconds = Annotated[float, Field(ge=1, le=3600)]


class KafkaOptions(OptionsTable):
    """What the command line gives, then the table `[kafka]`."""

    bootstrap: str
    topic: str
    group: str | None = Field(None, min_length=1)
    client: Literal["auto", "kafka-python", "confluent"] = "auto"
    output_prefix: str | None = None
    start: Literal["earliest", "latest"] | datetime | None = None
    lenient_certificates: bool = False
    labels: bool = True
    ran_before: Callable[[str], bool] | None = None
    """Whether the store holds traces of an earlier run with this scope."""
    labels_offset: Callable[[int, int], int | None] | None = None
    """Given a partition of the labels and the group's offset in it, the offset up to which the store has them, or
    `None` if it cannot tell just now."""

    delivery: Literal["exactly-once", "at-least-once"] = "exactly-once"
    create_topics: bool = True
    connect_timeout: Seconds = 10
    session_timeout: Seconds = 10
    max_poll_interval: Seconds = 300
    transaction_timeout: Seconds = 10
    tls: Tls | None = None
    sasl: Sasl | None = None
    common: Settings = Field(default_factory=dict)
    consumer: Settings = Field(default_factory=dict)
    producer: Settings = Field(default_factory=dict)

    @field_validator("bootstrap")
    @classmethod
    def _addresses(cls, bootstrap: str) -> str:
        addresses = [address.strip() for address in bootstrap.split(",")]
        for address in addresses:
            if not (match := _ADDRESS.fullmatch(address)) or not 0 < int(match[2] or 9092) < 65536:
                raise ValueError("expected HOST:PORT, or several separated by commas")
        return ",".join(addresses)

    @field_validator("topic", "output_prefix")
    @classmethod
    def _topic_name(cls, topic: str) -> str:
        if not re.fullmatch(rf"[A-Za-z0-9._-]{{1,{_LONGEST_TOPIC}}}", topic) or topic in (".", ".."):
            raise ValueError(f"a topic name has up to {_LONGEST_TOPIC} letters, digits, '.', '_' and '-'")
        return topic

    @field_validator("start", mode="before")
    @classmethod
    def _position(cls, start: object) -> object:
        text = str(start).strip()
        if text.lower() in ("earliest", "latest"):
            return text.lower()
        try:
            return read_moment(text)
        except ValueError:
            raise ValueError("expected earliest, latest, a time such as 2025-06-30T12:00:00Z, or Unix time") from None

    @field_validator("tls", mode="before")
    @classmethod
    def _switch(cls, tls: object) -> object:
        if isinstance(tls, bool | str):
            return {"true": {}, "false": None}.get(str(tls).lower(), tls)
        return tls

    @field_validator("common", "consumer", "producer", mode="before")
    @classmethod
    def _passthrough(cls, table: object) -> object:
        return check_passthrough(table) if isinstance(table, Mapping) else table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_poll_interval < self.session_timeout:
            raise ValueError("max_poll_interval must be at least session_timeout")
        if self.topic in self.outputs.values():
            raise ValueError(f"with this output_prefix, {self.topic} would be both the input and an output")
        return self

    @property
    def group_id(self) -> str:
        """Other outputs get another group, or a shadow worker would take partitions from production."""
        shadow = "" if self.output_prefix in (None, self.topic) else f".{self.output_prefix}"
        return self.group or f"stream-icp.{self.topic}{shadow}"

    @property
    def scope(self) -> str:
        return f"{self.group_id}/{self.topic}"

    @property
    def outputs(self) -> dict[Output, str]:
        return {output: f"{self.output_prefix or self.topic}.{output}" for output in Output}

    @property
    def inputs(self) -> list[str]:
        return [self.topic, self.labels_topic] if self.labels else [self.topic]

    @property
    def labels_topic(self) -> str:
        return f"{self.topic}.labels"

    @property
    def changelog_topic(self) -> str:
        """Each group has its own. A group's name may hold characters that a topic's may not."""
        if self.group_id == f"stream-icp.{self.topic}":
            return f"{self.topic}.profiles"
        name = f"{self.topic}.{self.group_id}"
        if not re.fullmatch(rf"[A-Za-z0-9._-]{{1,{_LONGEST_TOPIC}}}", name):
            name = f"{self.topic[: _LONGEST_TOPIC - 16]}.{hashlib.sha256(name.encode()).hexdigest()[:16]}"
        return f"{name}.profiles"

    @property
    def exactly_once(self) -> bool:
        return self.delivery == "exactly-once"

    @property
    def security_protocol(self) -> str:
        return ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")

    @property
    def heartbeat_interval(self) -> float:
        """Short, because a worker learns of a rebalance from its next heartbeat."""
        return min(1.0, self.session_timeout / 4)


def parse_options(options: Mapping[str, Any]) -> KafkaOptions:
    """Validate `options`, where `None` means not given."""
    try:
        return KafkaOptions.model_validate({key: value for key, value in options.items() if value is not None})
    except ValidationError as error:
        problem = error.errors(include_input=False)[0]
    path = [str(part) for part in problem["loc"][:2]]
    name = path[0] if path and path[0] in _FLAGS else ".".join(["kafka", *path])
    if problem["type"] == "extra_forbidden":
        tables: dict[str, type[BaseModel]] = {"tls": Tls, "sasl": Sasl}
        table = tables.get(path[0], KafkaOptions)
        known = [each for each in table.model_fields if each not in ("labels", "ran_before", "labels_offset")]
        raise InputError(f"{name} is not a setting; there are {', '.join(known)}.")
    raise InputError(f"The setting {name} is not usable: {problem['msg'].removeprefix('Value error, ')}.")
