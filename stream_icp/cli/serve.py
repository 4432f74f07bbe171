"""`stream-icp serve`."""

from importlib.util import find_spec
from typing import Any

from stream_icp.cli import flags
from stream_icp.cli.settings import load_settings
from stream_icp.cli.signals import stop_on_signal
from stream_icp.errors import InputError, StreamICPError


@flags.takes(
    "store listen token_file bootstrap topic group client output_prefix skip",
    "alpha cases budget priority block window window_seconds procedure confidence reasons redact",
    "config log_level log_format event_path schema_registry default missing decimal date_order",
)
def serve(**given: Any) -> None:
    """Answer POST /screen at once: allow, review or block.

    Alone, it counts each request into its profiles, which a restart forgets. With --bootstrap and --topic it is a
    read-only replica of that topic's workers, and takes their thresholds. A review or a block gets three reasons,
    unless --reasons says otherwise.
    """
    settings = load_settings(**given)
    of_kafka = [name for name in ("topic", "group", "client", "output_prefix") if given[name] is not None]
    if of_kafka and settings.bootstrap is None:
        raise InputError(f"--{of_kafka[0].replace('_', '-')} is for a replica, which needs --bootstrap too.")
    if "procedure" in settings.model_fields_set and not settings.online:
        raise InputError(f"The procedure {settings.procedure} decides whole windows. To answer at once takes online.")
    if not find_spec("aiohttp"):
        raise StreamICPError("This command needs an HTTP server: pip install 'stream-icp[serve]'.")
    with stop_on_signal() as stop:
        from stream_icp.cli.server import answer_requests

        answer_requests(settings, stop)
