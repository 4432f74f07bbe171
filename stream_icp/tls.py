"""The checks of a server's certificate, for every TLS connection that Python makes for us."""

import ssl
from pathlib import Path

_STRICT_CODES = range(79, 95)
"""What OpenSSL's strict mode objects to: from X509_V_ERR_INVALID_CA to X509_V_ERR_EC_KEY_EXPLICIT_PARAMS."""


def client_context(authorities: str | Path | None, lenient: bool) -> ssl.SSLContext:
    """Python's default context, which trusts the PEM file `authorities`, or without it the system's authorities.

    From 3.13 on, Python also demands that certificates follow RFC 5280 to the letter, so that an authority must state
    its key usage. `lenient` drops that demand alone: the chain, the dates and the host name are still verified.
    """
    context = ssl.create_default_context(cafile=authorities)
    if lenient:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def strictness_advice(error: BaseException | None) -> str:
    """What to add to the message of a connection that failed on that demand. It is empty for any other failure."""
    while error is not None:
        if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _STRICT_CODES:
            return "; to accept certificates as Python did before 3.13, set `lenient_certificates = true`"
        error = error.__context__  # urllib and kafka-python raise errors of their own in its place
    return ""
