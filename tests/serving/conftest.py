import shutil

import pytest

from stream_icp.feedback.store import Store
from tests.cli.test_meaning import HISTORY, fit


@pytest.fixture(scope="session")
def fitted_blatant(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("blatant"), HISTORY)


@pytest.fixture
def blatant(fitted_blatant, tmp_path):
    """A store with profiles and reports, whose quick models flag the fraud in `EVENTS`."""
    return Store(shutil.copytree(fitted_blatant, tmp_path / "store"))
