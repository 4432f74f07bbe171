"""Reads the secrets, and keeps them out of whatever a client library says."""

import logging
import ssl

from stream_icp.errors import InputError
from stream_icp.tls import client_context
from stream_icp_connectors.kafka.oauth import TokenSource
from stream_icp_connectors.kafka.options import KafkaOptions
from stream_icp_connectors.kafka.passthrough import secrets_in
from stream_icp_connectors.kafka.security import Tls

logger = logging.getLogger(__name__)


class Credentials:
    """One reading of the secrets. The libraries' logs are shared, so it also hides those of a reading `in_use`."""

    def __init__(self, options: KafkaOptions, in_use: "Credentials | None" = None) -> None:
        self.password = options.sasl.password() if options.sasl else None
        self.key_password = options.tls.key_password() if options.tls else None
        lenient = options.lenient_certificates
        self.tls_context = _tls_context(options.tls, self.key_password, lenient) if options.tls else None
        secrets = [self.password, self.key_password, *secrets_in(options.common, options.consumer, options.producer)]
        self._own: list[str] = list(filter(None, secrets))
        self._secrets = self._own + (in_use._own if in_use else [])
        self._earlier_tokens: TokenSource | None = in_use.tokens if in_use else None
        self.tokens: TokenSource | None = None
        if (sasl := options.sasl) and sasl.token_url and self.password:
            trust = client_context(None, lenient)
            if options.tls and options.tls.ca_file:
                trust.load_verify_locations(options.tls.ca_file)
            self.tokens = TokenSource(sasl, self.password, trust)
        if in_use is None:
            _warn_of_plain_text(options)

    def require_token(self) -> None:
        """Fail with the token server's own trouble, which a client library would report as a failed login."""
        if self.tokens:
            self.tokens.token()

    def hide(self, text: str) -> str:
        """`text` on one line, without any secret."""
        of_tokens = [secret for source in (self.tokens, self._earlier_tokens) if source for secret in source.secrets]
        for secret in sorted([*of_tokens, *self._secrets], key=len, reverse=True):
            text = text.replace(secret, "***")
        return " ".join(text.split())


def _warn_of_plain_text(options: KafkaOptions) -> None:
    sasl = options.sasl
    if sasl and sasl.token_url and not (options.tls and sasl.token_url.lower().startswith("https:")):
        logger.warning("SASL OAUTHBEARER without both TLS and an https token_url sends secrets unencrypted.")
    if sasl and sasl.mechanism == "PLAIN" and not options.tls:
        logger.warning("SASL PLAIN without TLS sends the password unencrypted.")


def _tls_context(tls: Tls, key_password: str | None, lenient: bool) -> ssl.SSLContext:
    """Loading the files here gives the same clear message for both clients, and never prompts for a password."""
    try:
        context = client_context(tls.ca_file, lenient)
    except OSError:
        raise InputError(f"kafka.tls.ca_file ({tls.ca_file}) is not a readable PEM certificate.") from None
    context.check_hostname = tls.check_hostname
    if tls.cert_file:
        try:
            context.load_cert_chain(tls.cert_file, tls.key_file, key_password or "")
        except OSError:
            raise InputError(
                "kafka.tls.cert_file and key_file cannot be loaded: they must be a matching pair of PEM files, "
                "and an encrypted key needs its password."
            ) from None
    return context


class ClientLog(logging.Handler):
    """Passes a library's log on at debug level. Libraries log every retry; the connector reports an outage once."""

    def __init__(self, credentials: Credentials) -> None:
        super().__init__()
        self._credentials = credentials

    def emit(self, record: logging.LogRecord) -> None:
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug("Kafka client: %s", self._credentials.hide(record.getMessage()))

    def take_over(self, name: str, level: int) -> logging.Logger:
        """Become the only outlet of the logger `name`."""
        source = logging.getLogger(name)
        source.handlers = [self]
        source.propagate = False
        source.setLevel(level)
        return source
