"""Put a replay together, for `run --replay`, `evaluate`, the demo and the benchmarks."""

import logging
import threading
from collections.abc import Callable, Collection
from contextlib import closing
from pathlib import Path

from stream_icp.errors import InputError
from stream_icp.feedback.store import Store
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.observer import Observer
from stream_icp.plurals import counted
from stream_icp.policy import ALL_CAUSES, Cause
from stream_icp.screening.context import settings_for
from stream_icp.streaming.connector import open_connector
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.replay.analysts import Analysts
from stream_icp.streaming.replay.connector import STEP_SECONDS, ReplayConnector
from stream_icp.streaming.replay.timetable import read_timetable
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)


def replay(
    store: Store,
    events: Path,
    labels: Path | None,
    output: Path,
    settings: StreamSettings,
    observer: Observer,
    *,
    review_delay: float | None = None,
    causes: Collection[Cause] = ALL_CAUSES,
    reading: ReadOptions = AUTOMATIC,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    stop: threading.Event | None = None,
) -> None:
    """Screen a file as workers would have screened its events when they came. The store learns as theirs would."""
    if str(events) == "-" or events.is_fifo() or events.is_char_device():
        raise InputError("--replay reads --input twice, so it must be a file and not a pipe.")
    if review_delay is not None and labels is None:
        raise InputError("--review-delay needs --labels, which say which flags are fraud.")
    manifest = store.active().usable()
    settings, schema = settings_for(settings, manifest), manifest.schema
    if settings.online:  # its thresholds move slowly, and short windows would only cost time
        settings = settings.model_copy(update={"window_seconds": max(settings.window_seconds, STEP_SECONDS)})
    timetable, analysts = read_timetable(events, labels, schema, reading), None
    if review_delay is not None:
        analysts = Analysts(store, Decoder(schema, reading), reading, timetable, review_delay)
    files = open_connector("files", {"input": events, "output": output, "schema": schema, "options": reading})
    connector = ReplayConnector(files, timetable, str(labels), settings.window_seconds, analysts, on_progress)
    with closing(connector):
        Processor(store, connector, settings, observer, connector.clock, reading, causes).run(stop)
    if connector.unsent:
        logger.info("Not stored: %s not yet due when the events ended", counted(connector.unsent, "label"))
