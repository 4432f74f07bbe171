import shutil

import pytest

from stream_icp.feedback.store import Store
from tests.training import changing


@pytest.fixture(scope="session")
def fitted_changing(tmp_path_factory):
    """The path of a store that was fitted before the new app version took over."""
    return changing.fit(tmp_path_factory.mktemp("changing"))


@pytest.fixture
def changing_store(fitted_changing, tmp_path):
    """A copy of that store."""
    return Store(shutil.copytree(fitted_changing, tmp_path / "store"))
