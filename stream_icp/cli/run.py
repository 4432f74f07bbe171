"""`stream-icp run`."""

import gc
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

from stream_icp.cli import flags
from stream_icp.cli.flags import flag
from stream_icp.cli.settings import Settings, load_settings
from stream_icp.errors import InputError
from stream_icp.inputs.options import ReadOptions
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

_FILE_FLAGS = ("input", "output", "labels")
_KAFKA_FLAGS = ("bootstrap", "topic", "group", "client")


def run(
    store: flags.Store = None,
    input: Annotated[str | None, flag("input", "FILE|-", "Read events from a file, or standard input.")] = None,
    output: Annotated[Path | None, flag("output", "DIR", "Where the four output files go.")] = None,
    labels: flags.Labels = None,
    bootstrap: Annotated[str | None, flag("bootstrap", "HOST:PORT", "Read events from this Kafka cluster.")] = None,
    topic: Annotated[str | None, flag("topic", "NAME", "The events; outputs go to NAME.scores and so on.")] = None,
    group: Annotated[str | None, flag("group", "NAME", "The consumer group; by default named for the topic.")] = None,
    client: Annotated[str | None, flag("client", "NAME", "auto, kafka-python or confluent.")] = None,
    connector: Annotated[str | None, flag("connector", "NAME", "Use a connector from another package.")] = None,
    alpha: flags.Alpha = None,
    window: Annotated[int | None, flag("window", "N", "A window closes at this many events.")] = None,
    window_seconds: Annotated[float | None, flag("window-seconds", "T", "Or this long after its first.")] = None,
    procedure: flags.Procedure = None,
    refit_after: Annotated[int | None, flag("refit-after", "N", "Refit after this many new outliers.")] = None,
    refit_seconds: Annotated[float | None, flag("refit-seconds", "T", "Or this long after the first.")] = None,
    metrics: Annotated[str | None, flag("metrics", "HOST:PORT", "Serve /metrics, /healthz and /readyz.")] = None,
    config: flags.Config = None,
    log_level: flags.LogLevel = None,
    log_format: flags.LogFormat = None,
    outlier_value: flags.OutlierValue = None,
    missing: flags.Missing = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
) -> None:
    """Pipeline events from a file, standard input or a Kafka topic, until they end or SIGTERM comes."""
    given = {name: value for name, value in locals().items() if value is not None}
    settings = load_settings(**{"config": None} | given)
    with _stop_on_signal() as stop:
        _screen(settings, _transport(settings, given), stop)


def _transport(settings: Settings, given: dict[str, Any]) -> str:
    """Flags choose between files and Kafka; without any, the other settings do."""
    of_files, of_kafka = ([name for name in names if name in given] for names in (_FILE_FLAGS, _KAFKA_FLAGS))
    if of_files and of_kafka:
        raise InputError(
            f"--{of_files[0]} is for files and --{of_kafka[0]} is for Kafka; a run reads one or the other."
        )
    if of_files or of_kafka:
        if "connector" in given:
            raise InputError(
                f"--connector takes its options from [connector_options], not --{(of_files + of_kafka)[0]}."
            )
        return "files" if of_files else "kafka"
    if settings.connector:
        return settings.connector
    if (settings.input is None) == (settings.bootstrap is None):
        raise InputError("Give either --input FILE and --output DIR, or --bootstrap HOST:PORT and --topic NAME.")
    return "files" if settings.input else "kafka"


def _screen(settings: Settings, transport: str, stop: threading.Event) -> None:
    if transport == "files":
        options = {name: settings.require(name) for name in ("input", "output")} | {"labels": settings.labels}
    elif transport == "kafka":
        options = settings.kafka | {name: settings.require(name) for name in ("bootstrap", "topic")}
        options |= {"client": settings.client} | ({"group": settings.group} if settings.group else {})
    else:
        options = settings.connector_options

    from threadpoolctl import threadpool_limits

    from stream_icp.monitoring.metrics import Metrics
    from stream_icp.monitoring.server import serve
    from stream_icp.store.store import Store
    from stream_icp.streaming.connector import Status, open_connector
    from stream_icp.streaming.processor import Processor

    store, stream = Store(settings.require("store")), settings.part(StreamSettings)
    schema = store.active().usable().schema
    if transport == "files":
        options |= {"schema": schema, "options": settings.part(ReadOptions)}
    connector = None
    fields = [field.name for field in schema.fields]
    observer = Metrics(
        lambda: connector.status() if connector else Status(connected=False), stream.alpha, stream.window, fields
    )
    with ExitStack() as stack:
        if settings.metrics:
            stack.enter_context(serve(settings.metrics, observer))
        connector = stack.enter_context(closing(open_connector(transport, options)))
        processor = Processor(store, connector, stream, observer, reading=settings.part(ReadOptions))
        stack.enter_context(threadpool_limits(1))  # a batch is too small to share out; more workers use more cores
        gc.freeze()  # or each full collection walks all that the imports made, and stalls the stream
        processor.run(stop)

    def total(name: str) -> float:
        return sum(
            each.value
            for family in observer.collect()
            for each in family.samples
            if each.name == f"stream_icp_{name}_total"
        )

    counts = map(total, ("events", "flags", "windows", "dead_letters"))
    logger.info("Scored %d events and flagged %d in %d windows; %d dead letters", *counts)
    if transport == "files" and settings.labels and (waiting := store.pending().changes):
        logger.info("%d new labels wait for a refit; `stream-icp refit` learns them now", waiting)


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """The first SIGTERM or SIGINT asks for a clean stop; a second one ends the process at once, which is safe too."""
    stop = threading.Event()

    def ask(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        threading.Thread(target=stop.set).start()  # a handler that took the event's lock itself could deadlock

    before = {number: signal.signal(number, ask) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
