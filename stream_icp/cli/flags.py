"""The flags of the commands. Each defaults to `None`, which leaves its value to `Settings`."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_icp.cli.settings import Settings
from stream_icp.durations import written

Command = Callable[..., None]

_FLAGS: dict[str, tuple[Any, str, str]] = {
    "config": (Path, "FILE", "A TOML file of settings."),
    "store": (Path, "DIR", "The model store."),
    "label": (str, "COL", "The column that marks outliers."),
    "id": (str, "COL", "The column that names an event; without it, its position does."),
    "ignore": (list[str], "COL", "A column that is not a feature. Repeatable."),
    "preset": (str, "default|paper", "How models are selected."),
    "seed": (int, "N", "The seed of the split and the models."),
    "alpha": (float, "LEVEL", "The false share of cases to hold."),
    "cases": (str, "DURATION", "An entity's flags this close are one case; 24h."),
    "budget": (float, "N", "Open about N cases a day, in place of --alpha."),
    "priority": (str, "suspicion|money", "What a budget takes first."),
    "block": (float, "LEVEL", "Mark flags to block, with this false share."),
    "procedure": (
        str,
        "NAME",
        "online (with --entity, the default), conditional, conditional-paper, bh, storey or by.",
    ),
    "labels": (str, "FILE", "Labels: events, or just their ids, with the label field."),
    "label_id": (str, "FIELD", "Where a label names its event: a name or a path."),
    "fraud_when": (list[str], "FIELD=VALUE", "Only labels like this mean fraud. Repeatable."),
    "clear_when": (list[str], "FIELD=VALUE", "Labels like this take a fraud back. Repeatable."),
    "skip": (list[str], "FIELD=VALUE", "Rows and events that are not payments. Repeatable."),
    "time": (list[str], "COL", "Each event's time. Twice: a date, then a time of day."),
    "entity": (list[str], "COL", "The card or customer, whose events are remembered."),
    "label_time": (str, "COL", "When each label became known; labels carry it too."),
    "amount": (str, "COL", "The amount, to compare with the entity's usual one."),
    "watch": (list[str], "COL", "A terminal or the like to count frauds on. Repeatable."),
    "label_delay": (str, "DURATION", "How long labels take to come, such as 7d."),
    "review_delay": (str, "DURATION", "In a replay, label each flag after this time."),
    "recalibrate_every": (str, "DURATION", "Recalibrate on kept events so often."),
    "refit_interval": (str, "DURATION", "The least time between refits, but for new drift."),
    "blank_label": (str, "skip|inlier", "What a row without a label is."),
    "model": (Path, "FILE", "A trained LightGBM, XGBoost or ONNX model."),
    "confidence": (float, "LEVEL", "Under online, allow for calibration's luck: 0.95."),
    "event_path": (str, "PATH", "Where the event is in its envelope: data.payment."),
    "schema_registry": (str, "URL", "For Avro, Protobuf and JSON Schema messages."),
    "default": (list[str], "FIELD=VALUE", "What a field holds when left out. Repeatable."),
    "time_format": (str, "FORMAT", "A strptime pattern, or a unit such as ms."),
    "sheet": (str, "NAME", "The sheet of a workbook to read."),
    "encoding": (str, "NAME", "The file's encoding, such as cp1252, if it is ambiguous."),
    "delimiter": (str, "CHAR", "The character between cells, if it is ambiguous."),
    "decimal": (str, ".|,", "The decimal mark, if it is ambiguous."),
    "date_order": (str, "dmy|mdy|ymd", "How to read 01/02/03."),
    "outlier_value": (str, "TEXT", "An outlier's label, unless 1, true or yes."),
    "missing": (list[str], "[COL=]TEXT", "One more spelling of a missing value. Repeatable."),
    "category": (list[str], "COL", "A column of codes that look like numbers. Repeatable."),
    "verbose": (bool, "", "Also print the tables that compare choices."),
    "log_level": (str, "LEVEL", "debug, info, warning or error."),
    "log_format": (str, "text|json", "The form of log lines, on standard error."),
    "input": (str, "FILE|-", "Read events from a file, or standard input."),
    "output": (Path, "DIR", "Where the four output files go."),
    "replay": (bool, "", "Follow the file's own time, and wait for refits."),
    "bootstrap": (str, "HOST:PORT", "Read events from this Kafka cluster."),
    "topic": (str, "NAME", "The events; outputs go to NAME.scores and so on."),
    "group": (str, "NAME", "The consumer group; by default named for the topic."),
    "client": (str, "NAME", "auto, kafka-python or confluent."),
    "output_prefix": (str, "NAME", "Write to NAME.scores and so on."),
    "start": (str, "WHEN", "For a new group: earliest, latest or a timestamp."),
    "connector": (str, "NAME", "Use a connector from another package."),
    "window": (int, "N", "A window closes at this many events."),
    "window_seconds": (float, "T", "Or this long after its first."),
    "reasons": (int, "N", "Give each flag its N most suspicious fields."),
    "redact": (list[str], "FIELD", "Mask this field in what is shown. Repeatable."),
    "redact_keys": (bool, "", "Mask the Kafka key of each flag too."),
    "keep_events": (str, "DURATION", "Keep events, for labels by id."),
    "frozen": (bool, "", "Serve a read-only store, without labels."),
    "refit_after": (int, "N", "Refit after this many new outliers."),
    "refit_seconds": (float, "T", "Or this long after the first."),
    "hold_refits": (bool, "", "A refit waits for `models --activate`."),
    "metrics": (str, "HOST:PORT", "Serve /metrics, /healthz and /readyz."),
    "listen": (str, "HOST:PORT", "Where to answer. Beyond loopback, it needs a token."),
    "token_file": (Path, "FILE", "Callers' bearer tokens, one a line. Or STREAM_ICP_TOKEN."),
    "report": (Path, "FILE.html", "Also write one self-contained HTML page."),
    "segment": (list[str], "COL", "Give figures for each value of a column. Repeatable."),
    "compare": (str, "VERSION", "Set it beside the active one; `latest` is the challenger."),
    "hold": (bool, "", "Make the version without activating it."),
    "activate": (str, "VERSION", "Serve this version, or `latest`."),
    "recent": (bool, "", "Sample the kept events, in place of a file."),
}
"""Each flag's type, what help calls its value, and its help."""

READING = "event_path schema_registry default outlier_value missing sheet encoding delimiter decimal date_order"
"""How files and messages are read."""
LABELS = "labels label_id fraud_when clear_when"
"""Where labels are, and what they mean."""
COLUMNS = "id ignore skip time entity amount watch label_time label_delay blank_label category time_format"
"""What the columns of history are."""

History = Annotated[
    str, typer.Argument(metavar="HISTORY", help="Labelled rows: CSV (also .gz), Parquet or JSON Lines.")
]

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, for programs.")]
"""It is no setting, so that a file or a variable that serves all commands cannot change what one prints."""


def flag(name: str, metavar: str, help: str) -> Any:
    """The option for a setting, showing that setting's default. A switch has no `metavar`."""
    setting = Settings.model_fields.get(name.replace("-", "_"))
    default = setting.default if setting and metavar else None
    shown = False if default in (None, ()) else written(default) if metavar == "DURATION" else str(default)
    return typer.Option(f"--{name}", metavar=metavar or None, help=help, show_default=shown)


def takes(*names: str) -> Callable[[Command], Command]:
    """Give a command the flags that are named in some lists of words. They reach it as its `**given`."""

    def with_flags(command: Command) -> Command:
        *parameters, _ = inspect.signature(command).parameters.values()
        for name in " ".join(names).split():
            kind, metavar, help = _FLAGS[name]
            option: Any = Annotated[kind | None, flag(name.replace("_", "-"), metavar, help)]
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option))
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return with_flags
