"""Put a server together from the settings of `stream-icp serve`."""

import logging
import threading
from contextlib import ExitStack, closing

from stream_icp.cli.settings import Settings
from stream_icp.cli.tuning import tuned_for_screening
from stream_icp.conformal.procedures import Procedure
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import ReadOptions
from stream_icp.monitoring.addresses import bound_socket
from stream_icp.screening.context import settings_for
from stream_icp.serving.http import listening
from stream_icp.serving.metrics import ServerMetrics
from stream_icp.serving.service import ScreenService
from stream_icp.serving.tokens import BearerTokens
from stream_icp.streaming.follower import open_follower
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

_REASONS = 3


def answer_requests(settings: Settings, stop: threading.Event) -> None:
    """Serve until `stop` is set."""
    store, tokens = Store(settings.require("store")), BearerTokens(settings.token, settings.token_file)
    reasons = settings.reasons if "reasons" in settings.model_fields_set else _REASONS
    stream = settings.part(StreamSettings).model_copy(update={"procedure": Procedure.ONLINE, "reasons": reasons})
    with ExitStack() as stack:
        bound = stack.enter_context(bound_socket(settings.listen, "listen"))
        tokens.require_for(bound.getsockname()[0])
        stream, follower = settings_for(stream, store.active().usable()), None
        if settings.bootstrap is None:
            logger.info("Serving alone: profiles, cases and thresholds are kept in memory, and a restart forgets them")
        else:
            follower = stack.enter_context(closing(open_follower(settings.kafka_options())))
        service: ScreenService | None = None
        metrics = ServerMetrics(lambda: service.state.stale_seconds if service else None)
        service = ScreenService(store, stream, settings.part(ReadOptions), metrics, follower)
        stack.enter_context(tuned_for_screening(stream.batch_size))
        stack.enter_context(listening(bound, service.answer, metrics, tokens))
        while not stop.is_set():
            service.keep_up()
