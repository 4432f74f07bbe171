import subprocess

import pytest

from tests.operations.stack import ENVIRONMENT, command_of
from tests.stores import quick_store


@pytest.fixture(scope="session")
def fitted_volume(tmp_path_factory):
    """The compose file's volume after its `fit` service, with a small toolbox to save time."""
    folder = tmp_path_factory.mktemp("volume")
    environment = {**ENVIRONMENT, "STREAM_ICP_TOOLBOX": '["gaussian", "logistic"]'}
    subprocess.run(command_of("fit", {"/data": folder}), env=environment, check=True)
    return folder


@pytest.fixture
def volume(tmp_path):
    """A volume whose store is quick to make and has no profiles."""
    (folder := tmp_path / "volume").mkdir()
    quick_store(folder, size=10_000)
    return folder
