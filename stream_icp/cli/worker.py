"""Put a worker together from the settings of `stream-icp run`, and say how its run went."""

import logging
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from stream_icp.cli.settings import Settings
from stream_icp.cli.tuning import tuned_for_screening
from stream_icp.errors import InputError
from stream_icp.features.entities import model_schema
from stream_icp.feedback.service import as_guest, begin_service, labels_offset
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.schema import Schema
from stream_icp.monitoring.metrics import Metrics
from stream_icp.monitoring.server import serve
from stream_icp.plurals import counted
from stream_icp.screening.context import settings_for
from stream_icp.streaming.connector import Status, open_connector
from stream_icp.streaming.partitions import ran_before
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.replay.run import replay
from stream_icp.streaming.settings import StreamSettings
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_PROGRESS_SECONDS = 10.0


def screen(settings: Settings, transport: str, stop: threading.Event) -> None:
    """Run until the input ends or `stop` is set."""
    options = _options(settings, transport)
    store = Store(settings.require("store"))
    manifest = store.active().usable()
    stream, schema = settings_for(settings.part(StreamSettings), manifest), manifest.schema
    if stream.budget:
        _warn_of_budget(schema, settings, transport)
    if transport == "files":
        options |= {"schema": schema, "options": settings.part(ReadOptions)}
        stream = as_guest(store, stream)
    elif transport == "kafka":
        options |= {"ran_before": partial(ran_before, store), "labels_offset": partial(labels_offset, store)}
    if (transport != "files" or settings.labels) and not settings.frozen:
        _warn_of_unkept_events(schema, settings)
    connector = None
    fields = [field.name for field in model_schema(schema).fields]
    observer = Metrics(
        lambda: connector.status() if connector else Status(connected=settings.replay),
        stream.alpha,
        stream.window,
        fields,
        procedure=stream.procedure,
        connector=transport,
    )
    with ExitStack() as stack:
        if settings.metrics:
            stack.enter_context(serve(settings.metrics, observer))
        if settings.replay:
            _replay(store, settings, stream, observer, stop)
        else:
            connector = stack.enter_context(closing(open_connector(transport, options)))
            if connector.scope is not None and not settings.frozen:  # only now, or a mistyped topic would claim it
                begin_service(store, options["topic"] if transport == "kafka" else None, stream)
            processor = Processor(store, connector, stream, observer, reading=settings.part(ReadOptions))
            stack.enter_context(tuned_for_screening(stream.batch_size))
            if settings.metrics and settings.keep_events and not settings.frozen:
                from stream_icp.monitoring.results import exported  # polars is slow to import

                stack.enter_context(exported(store, observer, lambda: connector.status().leads, stream))
            processor.run(stop)

    _sum_up(observer, stream, ended=not stop.is_set())
    if transport == "files" and settings.labels and (waiting := store.pending().changes):
        logger.info("The next refit will learn %s; `stream-icp refit` does it now", counted(waiting, "new label"))


def _replay(store: Store, settings: Settings, stream: StreamSettings, observer: Metrics, stop: threading.Event) -> None:
    throttle = Throttle(_PROGRESS_SECONDS)
    throttle.admits(time.monotonic())  # a short replay says nothing

    def report(done: int, total: int) -> None:
        if throttle.admits(time.monotonic()):
            logger.info("Replayed %s of %s events (%.0f%%)", f"{done:,}", f"{total:,}", 100 * done / total)

    replay(
        store,
        Path(settings.require("input")),
        Path(settings.labels) if settings.labels else None,
        settings.require("output"),
        stream,
        observer,
        review_delay=settings.review_delay,
        reading=settings.part(ReadOptions),
        on_progress=report,
        stop=stop,
    )


def _options(settings: Settings, transport: str) -> dict[str, Any]:
    if transport == "files":
        return {name: settings.require(name) for name in ("input", "output")} | {"labels": settings.labels}
    if transport != "kafka":
        return settings.connector_options
    return settings.kafka_options() | {"labels": not settings.frozen}


def _warn_of_unkept_events(schema: Schema, settings: Settings) -> None:
    if schema.entities and (schema.entities.entity or schema.entities.watch) and not settings.keep_events:
        logger.warning("Without --keep-events, labels cannot train this model, and those with only an id do nothing")


def _warn_of_budget(schema: Schema, settings: Settings, transport: str) -> None:
    if "alpha" in settings.model_fields_set:
        logger.warning("--budget takes the place of --alpha, so the queue holds no false share")
    if schema.entities is None and transport == "files":
        logger.warning("The model has no --time, so --budget counts the wall's days, and a file gets less than one")


def _sum_up(observer: Metrics, stream: StreamSettings, ended: bool) -> None:
    totals: Counter[str] = Counter()
    causes: Counter[str] = Counter()
    for sample in (each for family in observer.collect() for each in family.samples if each.name.endswith("_total")):
        totals[sample.name] += int(sample.value)
        if sample.name == "stream_icp_dead_letters_total" and sample.labels["input"] == "events":
            causes[sample.labels["cause"]] += int(sample.value)
    events, flags, windows, dead = (
        totals[f"stream_icp_{name}_total"] for name in ("events", "flags", "windows", "dead_letters")
    )
    logger.info(
        "Scored %s and flagged %d in %s; %s",
        *(counted(events, "event"), flags, counted(windows, "window"), counted(dead, "dead letter")),
    )
    if stream.online:
        cases, false = totals["stream_icp_cases_total"], totals["stream_icp_expected_false_cases_total"]
        logger.info(
            "The flags opened %s, with about %d expected to be false", counted(cases, "case"), min(false, cases)
        )
    if retried := totals["stream_icp_retried_events_total"]:
        logger.info("Met %s of a recent payment, which is flagged once at most", counted(retried, "repeat"))
    if held_back := totals["stream_icp_held_back_events_total"]:
        logger.warning("%s opened no case, since the budget was spent", counted(held_back, "suspicious event"))
    if ended and not events and causes.total():
        [(cause, count)] = causes.most_common(1)
        raise InputError(
            f"Nothing was scored: every event is a dead letter. The commonest cause is {cause} "
            f"({count:,} of {causes.total():,}); each dead letter's `detail` says more."
        )
