"""The first checkpoints that tell a replica the group's terms and a window's first time. Never remake `serve-1`."""

import msgspec
import pytest

from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Checkpoint
from tests.release.probes import FIXTURES
from tests.release.released_stores import recorded

CHECKPOINTS = {name: Checkpoint(*each) for name, each in recorded(FIXTURES / "serve-1", "checkpoints").items()}


@pytest.mark.parametrize("window", CHECKPOINTS)
def test_a_checkpoint_keeps_the_groups_terms_and_its_windows_first_time(window):
    checkpoint = CHECKPOINTS[window]
    state = read_state(checkpoint)
    assert (state.tally.terms.budget, state.tally.terms.priority, state.tally.terms.block) == (30, "money", 0.02)
    assert (state.first_time is not None) == (window == "open")
    assert msgspec.json.decode(state.at(checkpoint.offset).metadata) == msgspec.json.decode(checkpoint.metadata)
