"""Events and labels from Kafka topics, and the four outputs to Kafka topics."""

from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Connector
from stream_icp.streaming.follower import Follower
from stream_icp_connectors.kafka.client import Client
from stream_icp_connectors.kafka.connector import KafkaConnector
from stream_icp_connectors.kafka.credentials import Credentials
from stream_icp_connectors.kafka.follower import KafkaFollower
from stream_icp_connectors.kafka.options import KafkaOptions, parse_options
from stream_icp_connectors.kafka.rotation import RotatingConnector, secret_files

__all__ = ["open_connector", "open_follower"]


def open_connector(options: Mapping[str, Any]) -> Connector:
    """Join a consumer group. `options` holds `bootstrap`, `topic`, `group`, `client` and the `[kafka]` settings."""
    parsed = parse_options(options)

    def connect(credentials: Credentials) -> KafkaConnector:
        return KafkaConnector(parsed, _choose_client(parsed, credentials))

    return RotatingConnector(parsed, connect) if secret_files(parsed) else connect(Credentials(parsed))


def open_follower(options: Mapping[str, Any]) -> Follower:
    """Follow a group without joining it. It takes the options of the group's workers."""
    parsed = parse_options(options)
    return KafkaFollower(parsed, partial(_choose_client, parsed))


def _choose_client(options: KafkaOptions, credentials: Credentials) -> Client:
    if options.client != "kafka-python" and find_spec("confluent_kafka"):
        from stream_icp_connectors.kafka.confluent.client import ConfluentClient

        return ConfluentClient(options, credentials)
    if options.client == "confluent":
        raise InputError("The client 'confluent' is not installed: pip install confluent-kafka.")
    from stream_icp_connectors.kafka.python.client import PythonClient

    return PythonClient(options, credentials)
