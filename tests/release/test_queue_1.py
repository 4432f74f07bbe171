"""The first stored form of a partition's tally and open cases, from a worker with a budget on format 3's samples."""

import base64

import msgspec

from stream_icp.streaming.case_log import CaseLog
from stream_icp.streaming.checkpoint import read_state
from stream_icp.streaming.connector import Checkpoint
from tests.release.probes import FIXTURES
from tests.release.released_stores import recorded

GROUP = recorded(FIXTURES / "queue-1", "group")


def test_the_checkpoint_keeps_its_tally_and_its_windows_thresholds():
    checkpoint = Checkpoint(*GROUP["checkpoint"])
    state = read_state(checkpoint)
    assert (state.tally.cases, state.decided.terms.budget) == (GROUP["cases"], 30)
    assert state.decided.thresholds.review.threshold > 0
    assert msgspec.json.decode(state.at(checkpoint.offset).metadata) == msgspec.json.decode(checkpoint.metadata)


def test_the_cases_are_still_open():
    keys, values = ([base64.b64decode(each) for each in column] for column in zip(*GROUP["changelog"], strict=True))
    (log := CaseLog()).restore(keys, values)
    cases = log.cases()
    found = [msgspec.json.decode(cases.open_case(entity, time, 86_400).id) for entity, time, _ in GROUP["open"]]
    assert found == [case for _, _, case in GROUP["open"]] != []
