"""Logging for the command line: one line on standard error for each record, as text or JSON."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Literal

from stream_icp.errors import InputError

LogFormat = Literal["text", "json"]

_LEVELS = {"debug": logging.DEBUG, "info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}
_OWN_LOGGERS = ("stream_icp", "stream_icp_connectors")


def configure_logging(level: str = "info", format: str = "text") -> None:
    """Send the process's logs and warnings to standard error. A later call replaces an earlier one.

    `level` applies to stream-icp. Other libraries log warnings and errors only: below that, some print whole
    requests, with events and credentials in them.
    """
    if level.lower() not in _LEVELS:
        raise InputError(f"The log level must be one of {', '.join(_LEVELS)}, not {level!r}.")
    if format not in ("text", "json"):
        raise InputError(f"The log format must be text or json, not {format!r}.")
    threshold = _LEVELS[level.lower()]

    handler = _StandardError()
    handler.setFormatter(_Json() if format == "json" else _Text())
    root = logging.getLogger()
    for earlier in [each for each in root.handlers if isinstance(each, _StandardError)]:
        root.removeHandler(earlier)
    root.addHandler(handler)
    root.setLevel(max(threshold, logging.WARNING))
    for name in _OWN_LOGGERS:
        logging.getLogger(name).setLevel(threshold)
    logging.captureWarnings(True)


def report_failure(message: str) -> None:
    """Write a command's last words, whatever the level: a JSON record if logs are JSON, else one plain line."""
    for handler in logging.getLogger().handlers:
        if isinstance(handler, _StandardError) and isinstance(handler.formatter, _Json):
            handler.handle(logging.LogRecord("stream_icp", logging.ERROR, __file__, 0, message, None, None))
            return
    print(f"Error: {_one_line(message)}", file=sys.stderr)


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up for each record, because a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        if record.exc_info:
            message += "\n" + self.formatException(record.exc_info)
        return _one_line(f"{_timestamp(record)} {record.levelname:<7} {message}")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _timestamp(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def _timestamp(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _one_line(text: str) -> str:
    """Escape line breaks and terminal controls, so that a field's or a file's name cannot pose as another record."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)
