"""Programs and pickles of the first release give what they gave. That release wrote the fixtures: never remake them."""

import json
import pickle

import pytest

from stream_icp.monitoring.metrics import Name
from tests.release import probes


def released(name):
    return json.loads((probes.RELEASE / f"{name}.json").read_text())


@pytest.mark.parametrize("name", released("pickles"))
def test_a_pickle_loads_gives_the_same_results_and_pickles_again(name):
    loaded = pickle.loads((probes.RELEASE / "pickles" / f"{name}.pickle").read_bytes())
    assert probes.answers(name, loaded) == released("pickles")[name]
    assert probes.answers(name, pickle.loads(pickle.dumps(loaded))) == released("pickles")[name]


@pytest.mark.parametrize("example", released("examples"))
@pytest.mark.slow
def test_an_example_prints_the_same(example):
    assert probes.printed(example) == released("examples")[example]


def test_a_third_partys_connector_gets_the_same_records(tmp_path):
    outputs = probes.through_connector(tmp_path)
    for output, expected in released("connector").items():
        assert expected
        kept = [{key: new[key] for key in old} for old, new in zip(expected, outputs[output], strict=True)]
        assert kept == expected


def test_no_setting_flag_metric_or_argument_is_lost_or_changed():
    now = probes.surface(Name)
    assert {name: now[name][: len(was)] for name, was in released("surface").items()} == released("surface")
