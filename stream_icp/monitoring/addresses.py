"""From HOST:PORT to a socket, or to an error that says why not."""

import errno
import re
import socket

from stream_icp.errors import InputError, StreamICPError

_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\[\]\s]+)\]|(?P<host>[^:\[\]/\s]*)):)?(?P<port>[0-9]{1,5})")


def parse_address(address: str) -> tuple[str, int]:
    """Split HOST:PORT. Without a host, only this machine can connect.

    >>> parse_address("9464"), parse_address("[::1]:9464")
    (('127.0.0.1', 9464), ('::1', 9464))
    """
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match["port"]) > 65535:
        raise InputError(f"An address to serve on must be HOST:PORT, such as 127.0.0.1:9464, not {address!r}.")
    return match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"])


def bound_socket(address: str, purpose: str) -> socket.socket:
    """A socket that does not listen yet. An error begins with "Cannot" and the `purpose`."""
    host, port = parse_address(address)
    failure = f"Cannot {purpose} on {address!r}"
    try:
        return _bound(host, port)
    except (socket.gaierror, UnicodeError):
        raise InputError(f"{failure}: the host name is unknown.") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"{failure}: port {port} is already in use.") from None
        if error.errno == errno.EADDRNOTAVAIL:
            raise InputError(f"{failure}: this machine has no such address.") from None
        raise StreamICPError(f"{failure}: {error.strerror}.") from None


def _bound(host: str, port: int) -> socket.socket:
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    bound = socket.socket(family, kind, protocol)
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
    except OSError:
        bound.close()
        raise
    return bound
