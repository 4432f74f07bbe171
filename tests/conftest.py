"""Fixtures shared by every test package."""

import logging
import os
import shutil

import pytest

from devtools.broker import Broker
from devtools.cluster import Cluster
from devtools.kafka_jars import missing_tools
from stream_icp.feedback.store import Store
from tests.stores import quick_fit, raw_store
from tests.support import require
from tests.timed_stores import timed_store


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A real Apache Kafka: the one named in STREAM_ICP_TEST_BOOTSTRAP, or one started for this test run."""
    if bootstrap := os.environ.get("STREAM_ICP_TEST_BOOTSTRAP"):
        yield Cluster(bootstrap)
        return
    require(not missing_tools(), f"{missing_tools()} Or name a broker in STREAM_ICP_TEST_BOOTSTRAP.")
    with Broker(tmp_path_factory.mktemp("kafka")) as started:
        yield Cluster(started.bootstrap)


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    """Two quick models on a simulated history."""
    return quick_fit(tmp_path_factory.mktemp("fit"))


@pytest.fixture
def store(fitted, tmp_path):
    """A store of this test's own, with those models as version 1."""
    store = Store(tmp_path / "store")
    store.publish(fitted)
    return store


@pytest.fixture(scope="session")
def fitted_raw(tmp_path_factory):
    """The path of a store with profiles and reports, on simulated raw payments. Tests change only copies of it."""
    return raw_store(tmp_path_factory.mktemp("raw"))


@pytest.fixture
def raw(fitted_raw, tmp_path):
    """A copy of that store."""
    return Store(shutil.copytree(fitted_raw, tmp_path / "raw"))


@pytest.fixture(scope="session")
def fitted_timed(tmp_path_factory):
    """The path of a store like `fitted_raw`, whose history has label times."""
    return timed_store(tmp_path_factory.mktemp("timed"))


@pytest.fixture(autouse=True)
def _own_logging(monkeypatch):
    """A command sets up logging for the whole process, which must not decide what a later test hears."""
    monkeypatch.setattr(logging.getLogger(), "handlers", list(logging.getLogger().handlers))
    logging.getLogger("stream_icp").setLevel(logging.NOTSET)
