"""Schemas by id, from a server with Confluent Schema Registry's REST interface."""

import base64
import http.client
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, ClassVar, NamedTuple, Self
from urllib.parse import quote, urlencode
from weakref import WeakValueDictionary

import msgspec

from stream_icp.errors import InputError
from stream_icp.inputs.options import split_credentials
from stream_icp.inputs.rejection import Cause, RegistryUnavailableError, Rejection, UnusableError
from stream_icp.tls import client_context, strictness_advice

PATIENCE = 2.0
"""Seconds that decoding waits for a schema. A slower answer is still taken, at a later call."""
RETRY_AFTER = 1.0
UNKNOWN_FOR = 30.0

_SOCKET_SECONDS = 10.0
_MAX_ANSWER = 16 << 20
_MAX_REFERENCES = 200
_REMEMBERED = 10_000
_NOT_FOUND = (40401, 40402, 40403)
_SERIALIZED = {"format": "serialized"}

Query = dict[str, str]
Reader = Callable[[bytes, bool], Any]
"""From a message without its header to JSON or plain values, with Protobuf's defaults or without."""


class SchemaReference(msgspec.Struct):
    """A schema that another one uses."""

    name: str
    subject: str
    version: int


class RegisteredSchema(msgspec.Struct, rename="camel"):
    """The registry's answer."""

    schema: str
    schema_type: str | None = None
    references: list[SchemaReference] | None = None


class _Unknown(NamedTuple):
    rejection: Rejection
    until: float


class Registry:
    """Fetches each schema once, on a thread, so that a registry that hangs cannot stall the caller."""

    _shared: ClassVar[WeakValueDictionary[tuple[object, ...], Any]] = WeakValueDictionary()

    def __init__(self, url: str, certificates: str | None, subject: str | None, lenient: bool) -> None:
        self._subject = subject
        self._url, credentials = split_credentials(url)
        self._authorization = credentials and "Basic " + base64.b64encode(credentials.encode()).decode()
        try:
            context = client_context(certificates, lenient) if url.lower().startswith("https") else None
        except OSError as error:
            raise InputError(f"Cannot use {certificates} as `schema_registry_ca`: {error.strerror}.") from None
        self._opener = urllib.request.build_opener(urllib.request.HTTPSHandler(context=context))
        self._readers: dict[int, Reader] = {}
        self._unknown: dict[int, _Unknown] = {}
        self._pending: dict[int, Future[Reader]] = {}
        self._outage: tuple[str, float] | None = None
        self._lock = threading.Lock()

    @classmethod
    def shared(cls, url: str, certificates: str | None, subject: str | None, lenient: bool) -> Self:
        """One for all decoders of a topic, so that a new model version needs no schema fetched again."""
        key = url, certificates, subject, lenient
        registry: Self = cls._shared.get(key) or cls(*key)
        cls._shared[key] = registry
        return registry

    def reader(self, number: int) -> Reader:
        """The reader of a schema id. Raises `UnusableError` if there is none, or `RegistryUnavailableError`."""
        if reader := self._readers.get(number):
            return reader
        with self._lock:
            if (unknown := self._unknown.get(number)) and time.monotonic() < unknown.until:
                raise UnusableError(*unknown.rejection)
            try:
                self._readers[number] = reader = self._await(number)
            except UnusableError as error:
                if len(self._unknown) >= _REMEMBERED:
                    self._unknown.clear()
                self._unknown[number] = _Unknown(error.rejection, time.monotonic() + UNKNOWN_FOR)
                raise
            return reader

    def _await(self, number: int) -> Reader:
        if number not in self._pending:
            if self._outage and time.monotonic() < self._outage[1]:
                raise RegistryUnavailableError(self._outage[0])
            self._pending[number] = Future()
            threading.Thread(target=self._load, args=[number, self._pending[number]], daemon=True).start()
            wait([self._pending[number]], PATIENCE / 20 if self._outage else PATIENCE)
        try:
            if not self._pending[number].done():
                raise self._unavailable("does not answer")
            self._outage = None
            return self._pending.pop(number).result()
        except RegistryUnavailableError as error:
            self._outage = str(error), time.monotonic() + RETRY_AFTER
            raise

    def _load(self, number: int, future: Future[Reader]) -> None:
        try:
            future.set_result(self._build(number))
        except (UnusableError, RegistryUnavailableError) as error:
            future.set_exception(error)
        except ImportError:
            future.set_exception(RegistryUnavailableError("Avro and Protobuf need: pip install 'stream-icp[registry]'"))
        except Exception as error:  # the libraries raise anything at a schema that they cannot parse
            detail = f"Its schema, number {number}, cannot be used ({type(error).__name__}: {str(error)[:200]})."
            future.set_exception(UnusableError(Cause.UNKNOWN_SCHEMA, detail))

    def _build(self, number: int) -> Reader:
        # An id is unique only within a context, which the subject tells. Other naming strategies have no such subject.
        route, query = f"schemas/ids/{number}", {"subject": self._subject} if self._subject else {}
        try:
            main = self._get(route, query, number)
        except UnusableError:
            if not query:
                raise
            main = self._get(route, query := {}, number)
        if main.schema_type == "JSON":
            return lambda body, _: body
        if main.schema_type == "PROTOBUF":
            from stream_icp.inputs.messages.protobuf import ProtobufReader

            main = self._get(route, query | _SERIALIZED, number)
            return ProtobufReader(main.schema, self._references(main, _SERIALIZED, number, {})).record
        from stream_icp.inputs.messages.avro import AvroReader

        return AvroReader(main.schema, self._references(main, {}, number, {}).values()).record

    def _references(self, schema: RegisteredSchema, query: Query, number: int, found: dict[str, str]) -> dict[str, str]:
        """The text of all that a schema refers to, by name, each after what it refers to itself."""
        for each in schema.references or ():
            if each.name not in found and len(found) < _MAX_REFERENCES:
                found[each.name] = ""  # in case of a cycle
                route = f"subjects/{quote(each.subject, safe='')}/versions/{each.version}"
                inner = self._get(route, query | {"deleted": "true"}, number)  # old messages outlive their schemas
                self._references(inner, query, number, found)
                del found[each.name]
                found[each.name] = inner.schema
        return found

    def _get(self, route: str, query: Query, number: int) -> RegisteredSchema:
        request = urllib.request.Request(f"{self._url}/{route}?{urlencode(query)}".removesuffix("?"))
        request.add_header("Accept", "application/vnd.schemaregistry.v1+json, application/json")
        if self._authorization:
            request.add_unredirected_header("Authorization", self._authorization)
        try:
            with self._opener.open(request, timeout=_SOCKET_SECONDS) as response:
                return msgspec.json.decode(response.read(_MAX_ANSWER), type=RegisteredSchema)
        except urllib.error.HTTPError as error:
            # A 404 that is not the registry's own may come from a wrong URL or a proxy, and must lose no event.
            if error.code == 404 and _error_code(error) in _NOT_FOUND:
                what = "schema" if route.startswith("schemas") else "subject that is referred to by the schema"
                raise UnusableError(Cause.UNKNOWN_SCHEMA, f"The registry has no {what} with id {number}.") from None
            advice = {401: "; check its user and password", 403: "; check its user's rights", 404: "; check its URL"}
            raise self._unavailable(f"answers with status {error.code}{advice.get(error.code, '')}") from None
        except msgspec.DecodeError:
            raise self._unavailable("answers with something other than a schema; check its URL") from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", type(error).__name__)
            raise self._unavailable(f"cannot be reached ({cause}){strictness_advice(error)}") from None

    def _unavailable(self, problem: str) -> RegistryUnavailableError:
        return RegistryUnavailableError(f"The schema registry at {self._url} {problem}.")


def _error_code(error: urllib.error.HTTPError) -> object:
    try:
        with error:
            return msgspec.json.decode(error.read(_MAX_ANSWER), type=dict).get("error_code")
    except (OSError, ValueError, http.client.HTTPException):
        return None
