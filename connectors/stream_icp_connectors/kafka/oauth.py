"""Access tokens for SASL OAUTHBEARER, by the OAuth 2.0 client credentials grant."""

import base64
import json
import logging
import re
import ssl
import threading
import time
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

from stream_icp.errors import InputError
from stream_icp.tls import strictness_advice
from stream_icp_connectors.kafka.client import ClientError, RefusedError
from stream_icp_connectors.kafka.security import Sasl

logger = logging.getLogger(__name__)

_SECONDS = 5.0
_DEFAULT_LIFETIME = 300.0
_RENEW_AT = 0.7
"""The share of its lifetime after which a token is replaced. librdkafka asks again at 0.8."""


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would take the client secret to an address that nobody configured."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class TokenSource:
    """One token for all of a worker's connections. Errors never quote what the server sent."""

    def __init__(self, sasl: Sasl, secret: str, context: ssl.SSLContext) -> None:
        self._sasl, self._secret = sasl, secret
        form = {"grant_type": "client_credentials"} | ({"scope": sasl.scope} if sasl.scope else {})
        self._url, self._form = str(sasl.token_url), urlencode(form).encode()
        self._opener = build_opener(_NoRedirects, HTTPSHandler(context=context))
        self._lock = threading.Lock()
        self._expires = self._renew_at = 0.0
        self._failing = False
        self._recent: tuple[str, ...] = ()

    @property
    def secrets(self) -> tuple[str, ...]:
        """The client's secret and the latest tokens, to keep out of logs."""
        return self._secret, *self._recent

    def token(self) -> tuple[str, float]:
        """A token and the Unix time when it expires. While the server fails, the last one serves while it lasts."""
        with self._lock:
            if time.time() >= self._renew_at:
                try:
                    self._renew()
                except ClientError as error:
                    if self._recent and not self._failing:
                        logger.warning("Cannot renew the token for Kafka: %s.", error)
                    self._failing, self._renew_at = True, min(time.time() + _SECONDS, self._expires)
                    if time.time() >= self._expires:
                        raise
            return self._recent[0], self._expires

    def _renew(self) -> None:
        asked_at = time.time()
        try:
            answer = json.loads(self._ask())
            token, lifetime = answer["access_token"], float(answer.get("expires_in") or _DEFAULT_LIFETIME)
            if not re.fullmatch(r"[\w.~+/-]+=*", token, re.ASCII) or not 0 < lifetime < 1e9:
                raise ValueError
        except (ValueError, TypeError, KeyError):
            raise ClientError("kafka.sasl.token_url did not answer with an access token") from None
        self._recent, self._failing = (token, *self._recent[:2]), False
        self._expires, self._renew_at = asked_at + lifetime, asked_at + _RENEW_AT * lifetime

    def _ask(self) -> bytes:
        """A secret that is refused may have been rotated, so its file is read again."""
        try:
            return self._ask_with(self._secret)
        except RefusedError:
            rotated = self._read_secret_again()
            if rotated is None or rotated == self._secret:
                raise
        self._secret = rotated
        logger.info("The token server refused the secret, so its file was read again.")
        return self._ask_with(self._secret)

    def _read_secret_again(self) -> str | None:
        file = self._sasl.password_file
        try:
            return self._sasl.password() if file and file.is_file() else None  # A pipe would block.
        except (InputError, OSError):  # The file is being replaced.
            return None

    def _ask_with(self, secret: str) -> bytes:
        login = base64.b64encode(f"{quote_plus(self._sasl.username)}:{quote_plus(secret)}".encode()).decode()
        headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}
        try:
            with self._opener.open(Request(self._url, self._form, headers), timeout=_SECONDS) as response:
                return bytes(response.read(1 << 20))
        except HTTPError as error:
            error.close()
            if error.code in (400, 401, 403):
                raise RefusedError(
                    f"the token server answered {error.code}; check username, password and scope in kafka.sasl"
                ) from None
            raise ClientError(f"kafka.sasl.token_url answered {error.code}") from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", None) or type(error).__name__
            raise ClientError(f"kafka.sasl.token_url cannot be reached ({cause}){strictness_advice(error)}") from None
