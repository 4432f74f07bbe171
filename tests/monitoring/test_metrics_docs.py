import re
from typing import get_args

from stream_icp.monitoring.metrics import Name
from stream_icp.streaming.observer import RefitOutcome
from stream_icp.streaming.records import ClosedBy
from tests.support import ROOT

PAGE = (ROOT / "docs" / "metrics.md").read_text()


def test_the_tables_list_exactly_the_metrics_of_the_code():
    expected = [
        f"| `{name.exposed}` | {name.kind} | {', '.join(f'`{label}`' for label in name.labels)} | {name.description} |"
        for name in Name
    ]
    assert [line for line in PAGE.splitlines() if line.startswith("| `stream_icp_")] == expected


def test_label_values_are_listed():
    for label, values in {"closed_by": ClosedBy, "outcome": RefitOutcome}.items():
        row = re.search(rf"^\| `{label}` \|(.*)", PAGE, re.MULTILINE)[1]
        assert tuple(re.findall(r"`(\w+)`", row)) == get_args(values)
