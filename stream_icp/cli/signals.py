"""What commands do when they are told to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stop_on_signal() -> Iterator[threading.Event]:
    """The first SIGTERM or SIGINT asks for a clean stop; a second one ends the process at once, which is safe too."""
    stop = threading.Event()

    def ask(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        threading.Thread(target=stop.set).start()  # a handler that took the event's lock itself could deadlock

    with _handling([signal.SIGTERM, signal.SIGINT], ask):
        yield stop


@contextmanager
def clean_up_on_signal() -> Iterator[None]:
    """SIGTERM and a closed terminal still end the process, but only once it has deleted its temporary files."""
    numbers = [each for each in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(each) is signal.SIG_DFL]
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        if not received:  # a second signal must not interrupt the deleting
            received.append(number)
            raise SystemExit(128 + number)

    try:
        with _handling(numbers, unwind):
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, object], None]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
