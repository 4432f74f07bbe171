"""The settings that say how files and messages are read."""

import json
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field
from pydantic_settings import NoDecode

from stream_icp.inputs.options import DateOrder


def _as_list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return json.loads(value) if value.startswith("[") else [each.strip() for each in value.split(",")]


Words = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_as_list)]
"""A setting that lists words: a JSON list, or text with commas."""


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
    skip: Words = ()
    label_id: str | None = None
    fraud_when: Words = ()
    clear_when: Words = ()
    sheet: str | None = None
    event_path: str | None = None
    schema_registry: str | None = Field(default=None, repr=False)
    schema_registry_ca: str | None = None
    lenient_certificates: bool = False
