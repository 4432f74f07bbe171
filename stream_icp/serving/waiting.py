"""The requests that wait for the thread that screens. Meanwhile HTTP goes on, so that a refusal is quick."""

import asyncio
import logging
import threading
import traceback
from collections.abc import Callable, Sequence
from http import HTTPStatus
from queue import Full, Queue

from stream_icp.errors import StreamICPError
from stream_icp.serving.replies import Reply, refusal

logger = logging.getLogger(__name__)

MOST_WAITING = 128
MOST_TOGETHER = 32

Answerer = Callable[[Sequence[bytes]], list[Reply]]

_OVERLOADED = refusal(HTTPStatus.SERVICE_UNAVAILABLE, "overloaded", f"{MOST_WAITING} requests are waiting already.")
_FAILED = refusal(HTTPStatus.INTERNAL_SERVER_ERROR, "internal_error", "Screening failed. The server's log says where.")


class WaitingRoom:
    """Requests are answered in the order in which they came. One whose caller has left by its turn is dropped."""

    def __init__(self, answer: Answerer) -> None:
        self._answer, self._loop = answer, asyncio.get_running_loop()
        self._waiting: Queue[tuple[bytes, asyncio.Future[Reply]]] = Queue(MOST_WAITING)
        threading.Thread(target=self._work, name="stream-icp-screen", daemon=True).start()

    async def ask(self, body: bytes) -> Reply:
        reply: asyncio.Future[Reply] = self._loop.create_future()
        try:
            self._waiting.put_nowait((body, reply))
        except Full:
            return _OVERLOADED
        return await reply

    def _work(self) -> None:
        while True:
            taken = [self._waiting.get()]
            while len(taken) < MOST_TOGETHER and not self._waiting.empty():
                taken.append(self._waiting.get())
            if wanted := [(body, future) for body, future in taken if not future.cancelled()]:
                bodies, futures = zip(*wanted, strict=True)
                replies = self._replies(bodies)
                if not self._loop.is_closed():
                    self._loop.call_soon_threadsafe(_deliver, futures, replies)

    def _replies(self, bodies: Sequence[bytes]) -> list[Reply]:
        try:
            return self._answer(bodies)
        except Exception as error:  # a library's message may quote a value, so only its place is told
            place = "".join(traceback.format_tb(error.__traceback__))
            cause = error if isinstance(error, StreamICPError) else f"{type(error).__name__} at\n{place}"
            logger.error("Screening failed: %s", cause)
            return [_FAILED] * len(bodies)


def _deliver(futures: Sequence[asyncio.Future[Reply]], replies: Sequence[Reply]) -> None:
    for future, reply in zip(futures, replies, strict=True):
        if not future.cancelled():
            future.set_result(reply)
