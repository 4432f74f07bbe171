"""The headers that pass from an input message to its outputs: those of the common tracing systems."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from stream_icp.streaming.connector import Headers

_NAMES = frozenset(
    {"traceparent", "tracestate", "baggage", "b3", "uber-trace-id", "x-amzn-trace-id", "x-cloud-trace-context"}
    | {"sentry-trace", "elasticapmtraceparent", "elastic-apm-traceparent", "newrelic", "sw8", "grpc-trace-bin"}
)
_PREFIXES = ("x-b3-", "x-datadog-", "ot-tracer-")

RawHeaders = Iterable[tuple[str, bytes | None]] | None


@lru_cache(maxsize=1024)
def _is_trace(name: str) -> bool:
    return name.lower() in _NAMES or name.lower().startswith(_PREFIXES)


def trace_headers(messages: Sequence[RawHeaders]) -> list[Headers] | None:
    """Each message's trace headers, or `None` when no message has any.

    >>> trace_headers([None, [("traceparent", b"00-ab"), ("authorization", b"secret")]])
    [(), [('traceparent', b'00-ab')]]
    """
    if not any(messages):
        return None
    kept: list[Headers] = [
        [(name, value) for name, value in headers if value is not None and _is_trace(name)] if headers else ()
        for headers in messages
    ]
    return kept if any(kept) else None


def header_bytes(headers: Headers) -> int:
    """At least what these headers add to a record. Their names are ASCII."""
    return sum([len(name) + len(value) + 6 for name, value in headers])
