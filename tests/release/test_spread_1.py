"""The first schemas that know how widely history's fraud was spread, with simulated frauds. Never remake `spread-1`."""

import msgspec
import numpy as np
import pytest

from stream_icp.features.reports import Reports
from stream_icp.inputs.schema import Schema
from tests.release.probes import FIXTURES
from tests.release.released_stores import recorded

SAMPLES = recorded(FIXTURES / "spread-1", "reports")


@pytest.mark.parametrize("kind", SAMPLES)
def test_counts_are_scaled_as_they_were(kind):
    sample = SAMPLES[kind]
    keys, count = np.array(sample["keys"], np.uint64), len(sample["features"])
    reports = Reports(msgspec.convert(sample["schema"], Schema), np.array(sample["times"]), keys)
    assert reports.features(np.full(count, sample["at"]), keys[-count:]).tolist() == sample["features"]
