"""Callers over kept connections: at a steady rate, or as fast as they are answered."""

import asyncio
import random
import selectors
import time
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import msgspec

from benchmarks.throughput.workload import Keyed

Result = TypeVar("Result")
Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Checkout:
    """Asks about each payment, and then hands it to `authorised`. Any reply but an answer is an error."""

    def __init__(self, port: int, payments: Iterator[Keyed], authorised: Callable[[Keyed], None]) -> None:
        self._port, self._payments, self._authorised = port, payments, authorised
        self._idle: list[Connection] = []
        self.answers = self.flagged = 0
        self.stalest = 0.0

    def latencies(self, rate: float, seconds: float) -> list[float]:
        """Requests come at random moments, and are timed from those: a late sender hides nothing."""

        async def timed(due: float) -> float:
            await self._ask()
            return time.monotonic() - due

        async def send() -> list[float]:
            chance, due, asked = random.Random(self.answers), time.monotonic(), []
            for _ in range(round(rate * seconds)):
                due += chance.expovariate(rate)
                await asyncio.sleep(due - time.monotonic())
                asked.append(asyncio.create_task(timed(due)))
            return await asyncio.gather(*asked)

        return self._run(send())

    def top_rate(self, callers: int, seconds: float) -> float:
        """Answers a second, when each caller asks again at once."""
        before, started = self.answers, time.monotonic()

        async def call() -> None:
            while time.monotonic() < started + seconds:
                await self._ask()

        async def call_together() -> None:
            await asyncio.gather(*(call() for _ in range(callers)))

        self._run(call_together())
        return (self.answers - before) / (time.monotonic() - started)

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        """The default selector sleeps in whole milliseconds, which would count as latency."""
        with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
            try:
                return runner.run(work)
            finally:
                while self._idle:
                    self._idle.pop()[1].close()

    async def _ask(self) -> None:
        payment = next(self._payments)
        reader, writer = self._idle.pop() if self._idle else await asyncio.open_connection("127.0.0.1", self._port)
        writer.write(
            b"POST /screen HTTP/1.1\r\nHost: here\r\nContent-Length: %d\r\n\r\n%s" % (len(payment[1]), payment[1])
        )
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(head.partition(b"Content-Length:")[2].split()[0]))
        if not head.startswith(b"HTTP/1.1 200"):
            raise RuntimeError(f"The server refused a payment: {body.decode()}")
        self._idle.append((reader, writer))
        self.answers += 1
        answer = msgspec.json.decode(body)
        self.flagged += answer["action"] != "allow"
        self.stalest = max(self.stalest, answer.get("stale_seconds", 0.0))
        self._authorised(payment)
