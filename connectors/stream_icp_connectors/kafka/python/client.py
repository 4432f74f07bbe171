"""The settings of kafka-python's admin client, consumer and producer."""

import contextlib
import json
from collections.abc import Collection, Sequence
from importlib.util import find_spec
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.net.sasl.oauth import AbstractTokenProvider

from stream_icp.errors import InputError
from stream_icp_connectors.kafka.client import Admin, ClientError, Reader, Scanner, SizeLimits, Writer
from stream_icp_connectors.kafka.credentials import Credentials
from stream_icp_connectors.kafka.oauth import TokenSource
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.passthrough import Settings
from stream_icp_connectors.kafka.python.admin import PythonAdmin
from stream_icp_connectors.kafka.python.errors import PythonErrors
from stream_icp_connectors.kafka.python.reader import PythonReader
from stream_icp_connectors.kafka.python.scanner import PythonScanner
from stream_icp_connectors.kafka.python.writer import PythonWriter


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: TokenSource, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:
        try:
            return self._tokens.token()[0]
        except ClientError as error:
            raise errors.KafkaConnectionError(str(error)) from None  # which the library tries again

    def extensions(self) -> dict[str, str]:
        return self._extensions


class PythonClient:
    name = "kafka-python"

    def __init__(self, options: KafkaOptions, credentials: Credentials) -> None:
        self._credentials = credentials
        self._options = options
        self._errors = PythonErrors(credentials)
        self._common: dict[str, Any] = {
            "bootstrap_servers": options.bootstrap.split(","),
            "bootstrap_timeout_ms": round(options.connect_timeout * 1000),
            "client_id": "stream-icp",
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": options.security_protocol,
        }
        if tls := options.tls:
            self._common |= {"ssl_context": credentials.tls_context, "ssl_check_hostname": tls.check_hostname}
        if (sasl := options.sasl) and credentials.tokens:
            provider = _TokenProvider(credentials.tokens, sasl.extensions)
            self._common |= {"sasl_mechanism": sasl.mechanism, "sasl_oauth_token_provider": provider}
        elif sasl:
            self._common |= {"sasl_mechanism": sasl.mechanism, "sasl_plain_username": sasl.username}
            self._common["sasl_plain_password"] = credentials.password
        self._user_common = _native("common", options.common, KafkaAdminClient, KafkaConsumer, KafkaProducer)
        self._user_consumer = self._user_common | _native("consumer", options.consumer, KafkaConsumer)
        self._user_producer = self._user_common | _native("producer", options.producer, KafkaProducer)

    def admin(self) -> Admin:
        self._credentials.require_token()
        timeout = self._options.connect_timeout
        config = self._common | {"request_timeout_ms": round(timeout * 1000)} | self._user_common
        return PythonAdmin(config, self._errors, timeout)

    def reader(self, topics: Sequence[str]) -> Reader:
        return PythonReader(self._consumer_config(), topics, self._errors, self._options.transaction_timeout)

    def scanner(self) -> Scanner:
        return PythonScanner(self._consumer_config() | {"group_id": None}, self._errors)

    def writer(
        self, transactional_id: str | None, topics: Collection[str], limits: SizeLimits, seconds: float
    ) -> Writer:
        options = self._options
        timeout = round(seconds * 1000)
        config: dict[str, Any] = {
            "acks": "all",
            "allow_auto_create_topics": False,
            "delivery_timeout_ms": timeout,
            "request_timeout_ms": timeout * 3 // 4,
            "max_block_ms": round(options.connect_timeout * 1000),
            "max_request_size": limits.message,
            "batch_size": limits.batch,
            # Every commit flushes, so lingering only keeps one step's records together.
            "linger_ms": min(1000, timeout // 8),
            "retry_backoff_ms": 10,
            "metrics_enabled": False,
        }
        if transactional_id:
            config |= {"transactional_id": transactional_id, "transaction_timeout_ms": timeout}
        else:
            config |= {"enable_idempotence": False, "max_in_flight_requests_per_connection": 1}
        return PythonWriter(self._common | config | self._user_producer, topics, self._errors)

    def _consumer_config(self) -> dict[str, Any]:
        options = self._options
        config = {
            "group_id": options.group_id,
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "allow_auto_create_topics": False,
            "session_timeout_ms": round(options.session_timeout * 1000),
            "max_poll_interval_ms": round(options.max_poll_interval * 1000),
            "heartbeat_interval_ms": round(options.heartbeat_interval * 1000),
            "metadata_max_age_ms": 30_000,
            "fetch_max_wait_ms": 100,
            "fetch_max_bytes": 8 << 20,
            "retry_backoff_ms": 50,
            "metrics_enabled": False,
            # Checksums in pure Python cost more than everything else together. librdkafka checks none by default.
            "check_crcs": find_spec("crc32c") is not None,
        }
        return self._common | config | self._user_consumer


def _native(table: str, settings: Settings, *users: Any) -> dict[str, Any]:
    """Settings with the library's names and types. From the environment, every value arrives as text."""
    native = {}
    for dotted, value in settings.items():
        name = dotted.replace(".", "_")
        if any(name not in user.DEFAULT_CONFIG for user in users):
            raise InputError(f"kafka.{table} has {name}, which kafka-python does not take there.")
        if name.startswith("ssl_"):
            raise InputError(f"kafka.{table} has {name}, but with kafka-python all TLS settings go in kafka.tls.")
        native[name] = value
        default = users[0].DEFAULT_CONFIG[name]
        if isinstance(value, str) and (isinstance(default, int | float) or name.endswith("_bytes")):
            with contextlib.suppress(ValueError):
                native[name] = json.loads(value.lower())
            if not isinstance(native[name], int | float):
                raise InputError(f"{name} in kafka.{table} must be a number, true or false.")
    return native
