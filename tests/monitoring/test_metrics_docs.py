import re
from typing import get_args

from stream_icp.monitoring.metrics import STARTING_AT_ZERO, STORE_USES
from stream_icp.observer import Name
from stream_icp.screening.records import ClosedBy
from tests.support import ROOT

PAGE = (ROOT / "docs" / "metrics.md").read_text()


def row(name):
    labels = f"{{{','.join(name.labels)}}}" if name.labels else ""
    return f"| `{name.exposed}{labels}` | {'Histogram. ' * (name.kind == 'histogram')}{name.description} |"


def test_the_table_lists_exactly_the_metrics_of_the_code():
    table = PAGE.partition("| metric | meaning |\n|---|---|\n")[2].partition("\n\n")[0]
    assert table.splitlines() == [row(name) for name in Name]
    assert all((name.kind == "counter") == name.exposed.endswith("_total") for name in Name)


def test_label_values_are_listed():
    outcomes = STARTING_AT_ZERO[Name.REFITS_TOTAL] + STARTING_AT_ZERO[Name.RECALIBRATIONS_TOTAL]
    for label, values in {"closed_by": get_args(ClosedBy), "outcome": outcomes, "writing": STORE_USES}.items():
        listed = re.search(rf"^\| `{label}` \|(.*)", PAGE, re.MULTILINE)[1]
        assert set(re.findall(r"`(\w+)`", listed)) == set(values)
