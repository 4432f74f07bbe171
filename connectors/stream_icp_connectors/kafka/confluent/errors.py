"""Turns the errors of confluent-kafka into the connector's."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import KafkaError, KafkaException

from stream_icp.errors import InputError
from stream_icp_connectors.kafka.client import (
    REBALANCE_ERRORS,
    REBALANCED,
    REFUSALS,
    SIZE_ERRORS,
    ClientError,
    RefusedError,
    TooLargeError,
)
from stream_icp_connectors.kafka.credentials import Credentials


class ConfluentErrors:
    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self.latest: KafkaError | None = None
        """Why a connection last failed. The requests that fail as a result only say that they timed out."""

    def note(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.latest = error

    def convert(self, error: KafkaError) -> Exception:
        text = self._credentials.hide(error.str()).rstrip(".")
        if error.code() == KafkaError._INVALID_ARG:
            return InputError(f"confluent-kafka does not accept the [kafka] settings: {text}.")
        if advice := REFUSALS.get(error.code()):
            return RefusedError(f"{advice} ({text})")
        # A failed transaction may only quote the error of its record.
        if error.code() in SIZE_ERRORS or any(KafkaError(code).str() in text for code in SIZE_ERRORS):
            return TooLargeError(text)
        return ClientError(REBALANCED if error.code() in REBALANCE_ERRORS else text)

    @contextmanager
    def converted(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise self.convert(error.args[0]) from None
        except TimeoutError:
            raise ClientError("the request timed out") from None
