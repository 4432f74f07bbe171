import re
from typing import get_args

from stream_icp.feedback.observer import StoreUse
from stream_icp.monitoring.names import Name
from stream_icp.screening.records import ClosedBy
from stream_icp.streaming.observer import RecalibrationOutcome, RefitOutcome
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
    outcomes = get_args(RefitOutcome) + get_args(RecalibrationOutcome)
    for label, values in {"closed_by": get_args(ClosedBy), "outcome": outcomes, "writing": get_args(StoreUse)}.items():
        listed = re.search(rf"^\| `{label}` \|(.*)", PAGE, re.MULTILINE)[1]
        assert set(re.findall(r"`(\w+)`", listed)) == set(values)
