"""The settings of confluent-kafka's admin client, consumer and producer."""

import logging
from collections.abc import Collection, Sequence
from typing import Any

from stream_icp.errors import InputError
from stream_icp_connectors.kafka.client import Admin, Reader, Scanner, SizeLimits, Writer
from stream_icp_connectors.kafka.confluent.admin import ConfluentAdmin
from stream_icp_connectors.kafka.confluent.errors import ConfluentErrors
from stream_icp_connectors.kafka.confluent.reader import ConfluentReader
from stream_icp_connectors.kafka.confluent.scanner import ConfluentScanner
from stream_icp_connectors.kafka.confluent.writer import ConfluentWriter
from stream_icp_connectors.kafka.credentials import ClientLog, Credentials
from stream_icp_connectors.kafka.options import KafkaOptions


class ConfluentClient:
    name = "confluent-kafka"

    def __init__(self, options: KafkaOptions, credentials: Credentials) -> None:
        if options.exactly_once and not (options.group_id.isascii() and options.group_id.isprintable()):
            raise InputError("confluent-kafka cannot commit for a group whose name is not plain ASCII.")
        self._credentials = credentials
        self._options = options
        self._errors = ConfluentErrors(credentials)
        self._common: dict[str, Any] = {
            "bootstrap.servers": options.bootstrap,
            "client.id": "stream-icp",
            "allow.auto.create.topics": False,
            "reconnect.backoff.max.ms": 1000,
            "socket.nagle.disable": True,
            "socket.keepalive.enable": True,
            "logger": ClientLog(credentials).take_over("confluent_kafka.stream_icp", logging.DEBUG),
            "error_cb": self._errors.note,
            **_security(options, credentials),
        }

    def admin(self) -> Admin:
        self._credentials.require_token()
        options = self._options
        return ConfluentAdmin(self._common | options.common, self._errors, options.connect_timeout, options.topic)

    def reader(self, topics: Sequence[str]) -> Reader:
        return ConfluentReader(self._consumer_config(), topics, self._errors)

    def scanner(self) -> Scanner:
        return ConfluentScanner(self._consumer_config(), self._errors)

    def writer(
        self, transactional_id: str | None, topics: Collection[str], limits: SizeLimits, seconds: float
    ) -> Writer:
        options = self._options
        timeout = round(seconds * 1000)
        config: dict[str, Any] = {
            "acks": "all",
            "message.timeout.ms": timeout,
            "message.max.bytes": limits.message,
            "batch.size": limits.batch,
            # Short, so that records are on their way while the offsets are sent.
            "linger.ms": 2,
            # A transaction that follows another at once is refused until the brokers have marked the first.
            "retry.backoff.ms": 2,
            "queue.buffering.max.messages": 0,
        }
        if transactional_id:
            config |= {"transactional.id": transactional_id, "transaction.timeout.ms": timeout}
        else:
            config |= {"enable.idempotence": False, "max.in.flight": 1}
        config = self._common | config | options.common | options.producer
        return ConfluentWriter(config, topics, self._errors, options.connect_timeout, seconds)

    def _consumer_config(self) -> dict[str, Any]:
        options = self._options
        config = {
            "group.id": options.group_id,
            "group.protocol": "classic",
            "partition.assignment.strategy": "cooperative-sticky",
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "session.timeout.ms": round(options.session_timeout * 1000),
            "max.poll.interval.ms": round(options.max_poll_interval * 1000),
            "heartbeat.interval.ms": round(options.heartbeat_interval * 1000),
            "topic.metadata.refresh.interval.ms": 30_000,
            "fetch.wait.max.ms": 100,
            "fetch.error.backoff.ms": 100,
            "fetch.max.bytes": 8 << 20,
            "queued.max.messages.kbytes": 16 << 10,
            # By default a full queue stops fetching for a second, far longer than emptying it takes.
            "fetch.queue.backoff.ms": 10,
        }
        return self._common | config | options.common | options.consumer


def _security(options: KafkaOptions, credentials: Credentials) -> dict[str, Any]:
    config: dict[str, Any] = {"security.protocol": options.security_protocol}
    if tls := options.tls:
        config |= {
            "ssl.ca.location": tls.ca_file or "probe",
            "ssl.certificate.location": tls.cert_file,
            "ssl.key.location": tls.key_file,
            "ssl.key.password": credentials.key_password,
            "ssl.endpoint.identification.algorithm": "https" if tls.check_hostname else "none",
        }
    if sasl := options.sasl:
        config["sasl.mechanism"] = sasl.mechanism
        if not credentials.tokens:
            config |= {"sasl.username": sasl.username, "sasl.password": credentials.password}
    config = {name: str(value) for name, value in config.items() if value is not None}
    if sasl and (tokens := credentials.tokens):
        config["oauth_cb"] = lambda _: (*tokens.token(), sasl.username, sasl.extensions)
    return config
