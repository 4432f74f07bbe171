"""`stream-icp run`."""

from typing import Any

from stream_icp.cli import flags
from stream_icp.cli.settings import Settings, load_settings
from stream_icp.cli.signals import stop_on_signal
from stream_icp.errors import InputError

_FILE_FLAGS = ("input", "output", "labels", "replay")
_KAFKA_FLAGS = ("bootstrap", "topic", "group", "client", "output_prefix", "start")


@flags.takes(
    "store input output skip",
    flags.LABELS,
    "replay review_delay bootstrap topic group client output_prefix start connector",
    "alpha cases budget priority block window window_seconds procedure confidence reasons redact redact_keys",
    "keep_events recalibrate_every frozen",
    "refit_after refit_seconds refit_interval hold_refits metrics config log_level log_format",
    flags.READING,
)
def run(**given: Any) -> None:
    """Screen events from a file, standard input or a Kafka topic, until they end or SIGTERM comes."""
    settings = load_settings(**given)
    given = {name: value for name, value in given.items() if value is not None}
    with stop_on_signal() as stop:
        transport = _transport(settings, given)
        _check(settings, transport, given)

        from stream_icp.cli.worker import screen

        screen(settings, transport, stop)


def _transport(settings: Settings, given: dict[str, Any]) -> str:
    """Flags choose between files and Kafka; without any, the other settings do."""
    of_files, of_kafka = (
        [name.replace("_", "-") for name in names if name in given] for names in (_FILE_FLAGS, _KAFKA_FLAGS)
    )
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


def _check(settings: Settings, transport: str, given: dict[str, Any]) -> None:
    """Refuse settings that contradict each other."""
    writing = ("keep_events", "recalibrate_every", *["labels"] * (transport == "files"))
    if settings.frozen and (asked := [name for name in writing if getattr(settings, name)]):
        raise InputError(f"--{asked[0].replace('_', '-')} writes to the store, and --frozen only reads it.")
    if settings.recalibrate_every and not settings.keep_events:
        raise InputError("--recalibrate-every draws its sample from kept events: give --keep-events too.")
    if settings.replay and transport != "files":
        raise InputError("--replay is for a file: give --input and --output.")
    if settings.review_delay is not None and not settings.replay and "review_delay" in given:
        raise InputError("--review-delay adds simulated verdicts, which only --replay can.")
