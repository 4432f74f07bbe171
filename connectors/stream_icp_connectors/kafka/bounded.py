"""A time limit for client calls that have none of their own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from stream_icp_connectors.kafka.client import ClientError

T = TypeVar("T")

CLOSE_SECONDS = 3.0


def within(seconds: float, call: Callable[[], T]) -> T:
    """Return what `call` returns, or stop waiting for it. It runs in a daemon thread, so it cannot hold up an exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="kafka-call", daemon=True).start()
    if not wait([outcome], seconds).done:
        raise ClientError(f"no answer within {seconds:g} s")
    return outcome.result()
