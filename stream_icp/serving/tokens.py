"""Who may ask."""

import hmac
import ipaddress
import re
from pathlib import Path

from stream_icp.errors import InputError

_TOKEN = re.compile(rb"[!-~]+")


class BearerTokens:
    """Any of several tokens lets a caller in, so that one can be replaced without a gap. With none, anyone may ask."""

    def __init__(self, token: str | None = None, file: Path | None = None) -> None:
        if token and file:
            raise InputError("Give the token in --token-file or in STREAM_ICP_TOKEN, not in both.")
        try:
            text = file.read_bytes() if file else (token or "").encode(errors="replace")
        except OSError as error:
            raise InputError(f"Cannot read the token file {file}: {error.strerror}.") from None
        self._tokens = [line.strip() for line in text.removeprefix(b"\xef\xbb\xbf").splitlines() if line.strip()]
        if (token or file) and not (self._tokens and all(map(_TOKEN.fullmatch, self._tokens))):
            raise InputError(
                f"{file or 'STREAM_ICP_TOKEN'} must hold a token on each line, in ASCII and without spaces."
            )

    def require_for(self, host: str) -> None:
        """Refuse to let anyone ask from beyond this machine."""
        if not self._tokens and not ipaddress.ip_address(host).is_loopback:
            raise InputError(
                f"Listening on {host} lets other machines ask, so it needs a bearer token: give --token-file FILE, or "
                "set STREAM_ICP_TOKEN."
            )

    def admit(self, authorization: str) -> bool:
        """Whether a request with this header may ask."""
        scheme, _, given = authorization.encode(errors="replace").partition(b" ")
        matches = [hmac.compare_digest(given.strip(), token) for token in self._tokens]
        return not self._tokens or (scheme.lower() == b"bearer" and any(matches))
