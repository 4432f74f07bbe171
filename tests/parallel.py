"""A pytest plugin that lets several test processes (`-n`) share one broker and start no costly fixture twice."""

import os
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from devtools.broker import Broker
from devtools.kafka_jars import missing_tools

_BOOTSTRAP = "STREAM_ICP_TEST_BOOTSTRAP"


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Runs before the test processes start, so they inherit its environment."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # the other cores have tests of their own
    if os.environ.get(_BOOTSTRAP) or missing_tools():
        return
    services = ExitStack()
    config.add_cleanup(services.close)
    folder = services.enter_context(TemporaryDirectory(prefix="stream-icp-kafka-"))
    os.environ[_BOOTSTRAP] = services.enter_context(Broker(Path(folder))).bootstrap


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `--dist loadgroup`, a file's tests run in one process, and so do all that stop a broker of their own."""
    for item in items:
        own = "own_broker" in getattr(item, "fixturenames", ())
        item.add_marker(pytest.mark.xdist_group("own_broker" if own else item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Reports travel between processes as UTF-8, which cannot hold a lone surrogate that a test has logged."""
    report = yield
    report.sections = [(title, text.encode(errors="backslashreplace").decode()) for title, text in report.sections]
    return report
