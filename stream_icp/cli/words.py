"""A setting that lists words: a JSON list, or text with commas."""

import json
from typing import Annotated, Any

from pydantic import BeforeValidator
from pydantic_settings import NoDecode


def _as_list(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return json.loads(value) if value.startswith("[") else [each.strip() for each in value.split(",")]


Words = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_as_list)]
