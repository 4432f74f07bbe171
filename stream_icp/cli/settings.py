"""Every setting of every command. A flag beats a STREAM_ICP_* variable, which beats the TOML file."""

import dataclasses
import difflib
import os
import tomllib
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from stream_icp.durations import Duration
from stream_icp.errors import InputError
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.settings import ReadSettings, Words
from stream_icp.models.settings import FitSettings
from stream_icp.monitoring.logs import LogFormat, configure_logging
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.history.settings import HistorySettings

PREFIX = "STREAM_ICP_"
Part = TypeVar("Part", FitSettings, StreamSettings, ReadOptions)


class Settings(BaseSettings, FitSettings, StreamSettings, HistorySettings, ReadSettings):
    """One flat set of keys, so that one file serves all commands."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, coerce_numbers_to_str=True, frozen=True)

    store: Path | None = None
    report: Path | None = None
    out: Path | None = None
    activate: str | None = None
    compare: str | None = None
    hold: bool = False
    segment: Words = ()
    model: Path | None = None
    verbose: bool = False
    recent: bool = False
    top: int = Field(default=100, ge=1)

    input: str | None = None
    output: Path | None = None
    labels: str | None = None
    replay: bool = False
    redact: Words = ()
    review_delay: Duration | None = None
    bootstrap: str | None = None
    topic: str | None = None
    group: str | None = None
    output_prefix: str | None = None
    start: str | None = None
    client: Literal["auto", "kafka-python", "confluent"] = "auto"
    kafka: dict[str, Any] = {}
    connector: str | None = None
    connector_options: dict[str, Any] = {}

    listen: str = "127.0.0.1:8470"
    token: str | None = Field(default=None, repr=False)
    token_file: Path | None = None

    metrics: str | None = None
    log_level: str = "info"
    log_format: LogFormat = "text"

    def part(self, kind: type[Part]) -> Part:
        """The settings that one part of the program takes."""
        names = kind.model_fields if issubclass(kind, BaseModel) else [each.name for each in dataclasses.fields(kind)]
        not_given = {"procedure"} - self.model_fields_set  # so that the model can choose it
        return kind(**{name: getattr(self, name) for name in names if name not in not_given})

    def require(self, name: str) -> Any:
        """The value of a setting that the command cannot do without."""
        if (value := getattr(self, name)) is None:
            raise InputError(f"--{name} is missing. Give the flag, {PREFIX}{name.upper()}, or `{name}` in --config.")
        return value

    def kafka_options(self) -> dict[str, Any]:
        """The table `[kafka]`, with the flags that are about Kafka."""
        options = self.kafka | {name: self.require(name) for name in ("bootstrap", "topic", "client")}
        optional = ("group", "output_prefix", "start", "lenient_certificates")
        return options | {name: value for name in optional if (value := getattr(self, name))}

    @classmethod
    def settings_customise_sources(cls, settings_cls: type[BaseSettings], *sources: Any, **named: Any) -> tuple[Any]:
        """`load_settings` merges the sources itself, to be able to say which one a bad value came from."""
        return (named["init_settings"],)


def load_settings(config: Path | None, **flags: Any) -> Settings:
    """Merge the three sources, and set up logging as they say. A flag that is `None` was not given."""
    config = config or (Path(named) if (named := os.environ.get(f"{PREFIX}CONFIG")) else None)
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        variables = _merged(EnvSettingsSource(Settings)(), _kafka_variables())
    except SettingsError as error:
        raise InputError(f"A {PREFIX}* variable that holds a list or a table must be JSON: {error}.") from None
    written = _read_toml(config) if config else {}
    try:
        settings = Settings(**_merged(_merged(written, variables), given))
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        if name in given:
            where = f"--{name.replace('_', '-')}"
        else:
            where = PREFIX + name.upper() if name in variables else f"`{name}` in {config}"
        within = "".join(f", at {step}" for step in problem["loc"][1:3])
        cause = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{where} is not valid{within}: {cause[0].lower()}{cause[1:]}.") from None
    configure_logging(settings.log_level, settings.log_format)
    return settings


def _kafka_variables() -> dict[str, Any]:
    """STREAM_ICP_KAFKA__A__B as kafka.a.b. The library would read these as JSON, and the name 1e3 as a number."""
    tables: dict[str, Any] = {}
    for name, text in os.environ.items():
        if text and name.upper().startswith(f"{PREFIX}KAFKA__"):
            value: Any = text
            for key in reversed(name[len(PREFIX) :].lower().split("__")):
                value = {key: value}
            tables = _merged(tables, value)
    return tables


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        table = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the configuration {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"The configuration {path} is not UTF-8 text.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The configuration {path} is not valid TOML: {error}.") from None
    settings = {key.replace("-", "_"): value for key, value in table.items()}
    for key in settings.keys() - Settings.model_fields.keys():
        near = "".join(f" Did you mean `{each}`?" for each in difflib.get_close_matches(key, Settings.model_fields, 1))
        hint = (
            " Keys stand at the top level; only [kafka] and [connector_options] are tables."
            if isinstance(settings[key], dict)
            else near
        )
        raise InputError(f"The configuration {path} has an unknown key {key!r}.{hint}")
    return settings


def _merged(low: dict[str, Any], high: dict[str, Any]) -> dict[str, Any]:
    both = {key for key in low.keys() & high.keys() if isinstance(low[key], dict) and isinstance(high[key], dict)}
    return low | high | {key: _merged(low[key], high[key]) for key in both}
