"""`stream-icp run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stream_icp.cli import flags
from stream_icp.cli.flags import flag
from stream_icp.cli.settings import Settings, load_settings
from stream_icp.cli.signals import stop_on_signal
from stream_icp.conformal.procedures import Procedure
from stream_icp.errors import InputError

_FILE_FLAGS = ("input", "output", "labels", "replay")
_KAFKA_FLAGS = ("bootstrap", "topic", "group", "client", "output_prefix", "start")


def run(
    store: flags.Store = None,
    input: Annotated[str | None, flag("input", "FILE|-", "Read events from a file, or standard input.")] = None,
    output: Annotated[Path | None, flag("output", "DIR", "Where the four output files go.")] = None,
    labels: flags.Labels = None,
    label_id: flags.LabelId = None,
    replay: Annotated[
        bool | None, typer.Option("--replay", help="Follow the file's own time, and wait for refits.")
    ] = None,
    review_delay: flags.ReviewDelay = None,
    bootstrap: Annotated[str | None, flag("bootstrap", "HOST:PORT", "Read events from this Kafka cluster.")] = None,
    topic: Annotated[str | None, flag("topic", "NAME", "The events; outputs go to NAME.scores and so on.")] = None,
    group: Annotated[str | None, flag("group", "NAME", "The consumer group; by default named for the topic.")] = None,
    client: Annotated[str | None, flag("client", "NAME", "auto, kafka-python or confluent.")] = None,
    output_prefix: Annotated[str | None, flag("output-prefix", "NAME", "Write to NAME.scores and so on.")] = None,
    start: Annotated[str | None, flag("start", "WHEN", "For a new group: earliest, latest or a timestamp.")] = None,
    connector: Annotated[str | None, flag("connector", "NAME", "Use a connector from another package.")] = None,
    alpha: flags.Alpha = None,
    window: Annotated[int | None, flag("window", "N", "A window closes at this many events.")] = None,
    window_seconds: Annotated[float | None, flag("window-seconds", "T", "Or this long after its first.")] = None,
    procedure: flags.Procedure = None,
    confidence: flags.Confidence = None,
    reasons: Annotated[int | None, flag("reasons", "N", "Give each flag its N most suspicious fields.")] = None,
    redact: Annotated[list[str] | None, flag("redact", "FIELD", "Mask this field in flags. Repeatable.")] = None,
    keep_events: Annotated[str | None, flag("keep-events", "DURATION", "Keep events, for labels by id.")] = None,
    recalibrate_every: flags.RecalibrateEvery = None,
    frozen: Annotated[bool | None, typer.Option("--frozen", help="Serve a read-only store, without labels.")] = None,
    refit_after: Annotated[int | None, flag("refit-after", "N", "Refit after this many new outliers.")] = None,
    refit_seconds: Annotated[float | None, flag("refit-seconds", "T", "Or this long after the first.")] = None,
    refit_interval: flags.RefitInterval = None,
    hold_refits: Annotated[
        bool | None, typer.Option("--hold-refits", help="A refit waits for `models --activate`.")
    ] = None,
    metrics: Annotated[str | None, flag("metrics", "HOST:PORT", "Serve /metrics, /healthz and /readyz.")] = None,
    config: flags.Config = None,
    log_level: flags.LogLevel = None,
    log_format: flags.LogFormat = None,
    default: flags.Default = None,
    event_path: flags.EventPath = None,
    schema_registry: flags.SchemaRegistry = None,
    outlier_value: flags.OutlierValue = None,
    missing: flags.Missing = None,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
) -> None:
    """Screen events from a file, standard input or a Kafka topic, until they end or SIGTERM comes."""
    given = {name: value for name, value in locals().items() if value is not None}
    settings = load_settings(**{"config": None} | given)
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
    if settings.confidence and settings.procedure is not Procedure.ONLINE:
        raise InputError(f"--confidence is for --procedure online, and the procedure is {settings.procedure}.")
