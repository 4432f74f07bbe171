"""The settings of TLS and SASL. They say where a secret is, and never hold one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, FilePath, field_validator, model_validator

from stream_icp.errors import InputError


class OptionsTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, hide_input_in_errors=True)


def _read_secret(setting: str, variable: str | None, file: Path | None) -> str | None:
    """Messages name neither the variable nor the file, in case the secret itself was written there."""
    if variable is not None:
        secret, source = os.environ.get(variable), f"The environment variable named in {setting}_env"
    elif file is not None:
        source = f"The file named in {setting}_file"
        try:
            secret = file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError):
            raise InputError(f"{source} cannot be read as text.") from None
    else:
        return None
    if not secret:
        raise InputError(f"{source} is empty or not set.")
    return secret


class Tls(OptionsTable):
    """The table `[kafka.tls]`. Files are in PEM form."""

    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    key_password_env: str | None = None
    key_password_file: Path | None = None
    check_hostname: bool = True

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.cert_file is None) != (self.key_file is None):
            raise ValueError("give cert_file and key_file together")
        if self.key_password_env and self.key_password_file:
            raise ValueError("give key_password_env or key_password_file, not both")
        return self

    def key_password(self) -> str | None:
        return _read_secret("kafka.tls.key_password", self.key_password_env, self.key_password_file)


class Sasl(OptionsTable):
    """The table `[kafka.sasl]`. With OAUTHBEARER, the user name is the client id and the password its secret."""

    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    username: str = Field(min_length=1)
    password_env: str | None = None
    password_file: Path | None = None
    token_url: str | None = None
    scope: str | None = None
    extensions: dict[str, str] = {}

    @field_validator("mechanism", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.upper() if isinstance(value, str) else value

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, table: object) -> object:
        if isinstance(table, Mapping) and (
            "password" in table or bool(table.get("password_env")) == bool(table.get("password_file"))
        ):
            raise ValueError("say where the password is, with either password_env or password_file")
        return table

    @model_validator(mode="after")
    def _token_server(self) -> Self:
        if self.mechanism != "OAUTHBEARER":
            if self.token_url or self.scope or self.extensions:
                raise ValueError('token_url, scope and extensions need mechanism = "OAUTHBEARER"')
            return self
        url = urlsplit(self.token_url or "")
        if url.scheme not in ("https", "http") or not url.hostname or "@" in url.netloc:
            raise ValueError("OAUTHBEARER needs a token_url such as https://login.example.com/token, without a login")
        return self

    def password(self) -> str | None:
        return _read_secret("kafka.sasl.password", self.password_env, self.password_file)
