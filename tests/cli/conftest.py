import os

import pytest


@pytest.fixture(autouse=True)
def _isolated(monkeypatch):
    """Commands read the environment."""
    for name in os.environ:
        if name.startswith("STREAM_ICP_") and not name.startswith("STREAM_ICP_TEST_"):
            monkeypatch.delenv(name)
