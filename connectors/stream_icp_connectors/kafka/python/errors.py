"""Turns the errors of kafka-python into the connector's."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from kafka import errors
from kafka.net.compat import KafkaNetClient

from stream_icp.errors import InputError
from stream_icp.tls import strictness_advice
from stream_icp_connectors.kafka.client import (
    HANDSHAKE_FAILED,
    LOGIN_REFUSED,
    NO_BROKER,
    REBALANCE_ERRORS,
    REBALANCED,
    REFUSALS,
    SIZE_ERRORS,
    ClientError,
    RefusedError,
    TooLargeError,
)
from stream_icp_connectors.kafka.credentials import ClientLog, Credentials

_LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)


class PythonErrors(ClientLog):
    """Also the library's log handler, because only its log says why a connection failed."""

    def __init__(self, credentials: Credentials) -> None:
        super().__init__(credentials)
        self._latest: BaseException | None = None
        self._network: Any = None
        # Below this level the library logs whole requests, with the events in them.
        self.take_over("kafka", logging.WARNING)

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith("Bootstrap connection") and isinstance(record.args, tuple):
            cause = next((argument for argument in record.args if isinstance(argument, Exception)), None)
            # The last attempt is cut short by the deadline, and says less than those before it.
            if self._latest is None or not isinstance(cause, errors.KafkaTimeoutError):
                self._latest = cause
            if self._network and (isinstance(cause, _LOGIN_ERRORS) or "Handshake failed" in str(cause)):
                # The library would repeat a refused login until its deadline.
                self._network._manager.close()
        super().emit(record)

    def connect(self, factory: Callable[..., Any], config: dict[str, Any]) -> Any:
        """Make an admin client, consumer or producer, and end the network thread that a failure would leave."""

        def network(**settings: Any) -> Any:
            self._network = KafkaNetClient(**settings)
            return self._network

        self._latest = None
        try:
            return factory(**config, kafka_client=network)
        except (errors.KafkaError, ValueError, TypeError, RuntimeError) as error:
            if self._network:
                self._network.close()
            if isinstance(error, errors.KafkaError) and not isinstance(error, errors.KafkaConfigurationError):
                raise self._connection_failure(error if isinstance(error, _LOGIN_ERRORS) else self._latest) from None
            raise InputError(f"kafka-python does not accept the [kafka] settings: {self._text(error)}.") from None
        finally:
            self._network = None

    @contextmanager
    def converted(self) -> Iterator[None]:
        try:
            yield
        except (errors.KafkaError, OSError, RuntimeError, ValueError) as error:
            text = self._text(error)
            # The producer wraps some errors in a plain one that only quotes them.
            for code, advice in REFUSALS.items():
                if errors.for_code(code).__name__ in text:
                    raise RefusedError(f"{advice} ({text})") from None
            if any(errors.for_code(code).__name__ in text for code in SIZE_ERRORS):
                raise TooLargeError(text) from None
            rebalanced = any(errors.for_code(code).__name__ in text for code in REBALANCE_ERRORS)
            raise ClientError(REBALANCED if rebalanced else text) from None

    def _connection_failure(self, cause: BaseException | None) -> ClientError:
        text = f" ({self._text(cause)})" if cause else ""
        if isinstance(cause, _LOGIN_ERRORS):
            return RefusedError(LOGIN_REFUSED + text)
        if "Handshake" in text or "SSL" in text:
            return ClientError(HANDSHAKE_FAILED + text + strictness_advice(cause))
        return ClientError(NO_BROKER + text)

    def _text(self, error: BaseException) -> str:
        return self._credentials.hide(str(error) or type(error).__name__).rstrip(".")
