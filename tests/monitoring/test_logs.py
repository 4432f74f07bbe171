import json
import logging
import re
import warnings
from datetime import datetime

import pytest

from stream_icp.errors import InputError
from stream_icp.monitoring.logs import configure_logging, report_failure

logger = logging.getLogger("stream_icp.example")
FORGERY = "größe\n2030-01-01T00:00:00.000Z ERROR   forged\r\x1b[2J\u2028\x85\u202e\ud800"


@pytest.fixture(autouse=True)
def restore_logging():
    loggers = [logging.getLogger(name) for name in ("", "stream_icp", "stream_icp_connectors")]
    levels, handlers = [each.level for each in loggers], logging.root.handlers[:]
    logging.root.handlers.clear()
    logging.captureWarnings(False)
    yield
    logging.captureWarnings(False)
    logging.root.handlers[:] = handlers
    for each, level in zip(loggers, levels, strict=True):
        each.setLevel(level)


def lines(capsys):
    captured = capsys.readouterr()
    assert captured.out == ""
    return captured.err.splitlines()


def test_text_is_one_line_a_record_even_when_configured_twice(capsys):
    configure_logging("debug", "json")
    configure_logging("INFO", "text")
    logger.debug("hidden")
    logger.info("adopted version %d", 3)
    (line,) = lines(capsys)
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]{12}Z INFO +adopted version 3", line)


def test_json_keeps_the_message_and_the_exception(capsys):
    configure_logging("info", "json")
    logger.error("field %s", FORGERY, exc_info=ValueError("why"))
    (entry,) = map(json.loads, lines(capsys))
    assert datetime.fromisoformat(entry.pop("time")).tzinfo
    assert entry == {
        "level": "error",
        "logger": "stream_icp.example",
        "message": f"field {FORGERY}",
        "exception": "ValueError: why",
    }


def test_users_text_cannot_forge_a_text_line(capsys):
    configure_logging("info", "text")
    logger.error("field %s", FORGERY, exc_info=ValueError(FORGERY))
    (line,) = lines(capsys)
    assert line.isprintable()
    assert "größe\\n2030" in line


def test_python_warnings_become_records(capsys):
    configure_logging("info", "json")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.warn("careful", stacklevel=1)
    assert "careful" in json.loads(lines(capsys)[0])["message"]


def test_other_libraries_log_no_details_even_at_debug(capsys):
    configure_logging("debug", "json")
    library = logging.getLogger("a_library")
    library.debug("a request with a password in it")
    library.info("connecting")
    library.warning("retrying")
    assert [json.loads(line)["message"] for line in lines(capsys)] == ["retrying"]


@pytest.mark.parametrize(("level", "format"), [("loud", "text"), ("info", "xml")])
def test_unknown_settings_are_refused(level, format):
    with pytest.raises(InputError, match="must be"):
        configure_logging(level, format)


def test_a_failure_is_one_plain_line_unless_logs_are_json(capsys):
    report_failure("100% of\nit")
    configure_logging("error", "text")
    report_failure("100% of\nit")
    assert lines(capsys) == ["Error: 100% of\\nit"] * 2
    configure_logging("error", "json")
    report_failure("100% of\nit")
    (entry,) = map(json.loads, lines(capsys))
    assert (entry["level"], entry["message"]) == ("error", "100% of\nit")
