"""The flags that commands share. Each defaults to `None`, which leaves its value to `Settings`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stream_icp.cli.settings import Settings
from stream_icp.durations import written


def flag(name: str, metavar: str, help: str) -> Any:
    """The option for a setting, showing that setting's default."""
    default = Settings.model_fields[name.replace("-", "_")].default
    shown = False if default in (None, ()) else written(default) if metavar == "DURATION" else str(default)
    return typer.Option(f"--{name}", metavar=metavar, help=help, show_default=shown)


History = Annotated[
    str, typer.Argument(metavar="HISTORY", help="Labelled rows: CSV (also .gz), Parquet or JSON Lines.")
]
Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="A TOML file of settings.")]
Store = Annotated[Path | None, flag("store", "DIR", "The model store.")]
Label = Annotated[str | None, flag("label", "COL", "The column that marks outliers.")]
Id = Annotated[str | None, flag("id", "COL", "The column that names an event; without it, its position does.")]
Ignore = Annotated[list[str] | None, flag("ignore", "COL", "A column that is not a feature. Repeatable.")]
Preset = Annotated[str | None, flag("preset", "default|paper", "How models are selected.")]
Seed = Annotated[int | None, flag("seed", "N", "The seed of the split and the models.")]
Alpha = Annotated[float | None, flag("alpha", "LEVEL", "The false discovery rate to hold.")]
Procedure = Annotated[
    str | None, flag("procedure", "NAME", "conditional, conditional-paper, bh, storey, by or online.")
]
Labels = Annotated[str | None, flag("labels", "FILE", "Labels: events, or just their ids, with the label field.")]
LabelId = Annotated[str | None, flag("label-id", "FIELD", "Where a label names its event: a name or a path.")]
Time = Annotated[list[str] | None, flag("time", "COL", "Each event's time. Twice: a date, then a time of day.")]
Entity = Annotated[list[str] | None, flag("entity", "COL", "The card or customer, whose events are remembered.")]
LabelTime = Annotated[str | None, flag("label-time", "COL", "When each label became known; labels carry it too.")]
Amount = Annotated[str | None, flag("amount", "COL", "The amount, to compare with the entity's usual one.")]
Watch = Annotated[list[str] | None, flag("watch", "COL", "A terminal or the like to count frauds on. Repeatable.")]
LabelDelay = Annotated[str | None, flag("label-delay", "DURATION", "How long labels take to come, such as 7d.")]
ReviewDelay = Annotated[str | None, flag("review-delay", "DURATION", "In a replay, label each flag after this time.")]
RecalibrateEvery = Annotated[str | None, flag("recalibrate-every", "DURATION", "Recalibrate on kept events so often.")]
RefitInterval = Annotated[str | None, flag("refit-interval", "DURATION", "The least time between refits for labels.")]
BlankLabel = Annotated[str | None, flag("blank-label", "skip|inlier", "What a row without a label is.")]
Model = Annotated[Path | None, flag("model", "FILE", "A trained LightGBM, XGBoost or ONNX model.")]
Confidence = Annotated[float | None, flag("confidence", "LEVEL", "Under online, allow for calibration's luck: 0.95.")]

EventPath = Annotated[str | None, flag("event-path", "PATH", "Where the event is in its envelope: data.payment.")]
SchemaRegistry = Annotated[str | None, flag("schema-registry", "URL", "For Avro, Protobuf and JSON Schema messages.")]
Default = Annotated[list[str] | None, flag("default", "FIELD=VALUE", "What a field holds when left out. Repeatable.")]
TimeFormat = Annotated[str | None, flag("time-format", "FORMAT", "A strptime pattern, or a unit such as ms.")]
Sheet = Annotated[str | None, flag("sheet", "NAME", "The sheet of a workbook to read.")]
Encoding = Annotated[str | None, flag("encoding", "NAME", "The file's encoding, such as cp1252, if it is ambiguous.")]
Delimiter = Annotated[str | None, flag("delimiter", "CHAR", "The character between cells, if it is ambiguous.")]
Decimal = Annotated[str | None, flag("decimal", ".|,", "The decimal mark, if it is ambiguous.")]
DateOrder = Annotated[str | None, flag("date-order", "dmy|mdy|ymd", "How to read 01/02/03.")]
OutlierValue = Annotated[str | None, flag("outlier-value", "TEXT", "An outlier's label, unless 1, true or yes.")]
Missing = Annotated[list[str] | None, flag("missing", "TEXT", "One more spelling of a missing value. Repeatable.")]
Category = Annotated[list[str] | None, flag("category", "COL", "A column of codes that look like numbers. Repeatable.")]

Verbose = Annotated[bool | None, typer.Option("--verbose", help="Also print the tables of models and windows.")]
LogLevel = Annotated[str | None, flag("log-level", "LEVEL", "debug, info, warning or error.")]
LogFormat = Annotated[str | None, flag("log-format", "text|json", "The form of log lines, on standard error.")]
