"""The settings that say how files and messages are read."""

from pydantic import BaseModel, Field

from stream_icp.cli.words import Words
from stream_icp.inputs.options import DateOrder


class ReadSettings(BaseModel):
    """The attributes of `ReadOptions`, as settings. `time_format` is among those of history."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    outlier_value: str | None = None
    missing: Words = ()
    category: Words = ()
    default: Words = ()
    label_id: str | None = None
    sheet: str | None = None
    event_path: str | None = None
    schema_registry: str | None = Field(default=None, repr=False)
    schema_registry_ca: str | None = None
