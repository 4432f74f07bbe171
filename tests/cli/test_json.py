"""What `--json` and the table of `models` give programs. Later releases keep these keys and columns."""

import json
import math
import re

import pytest

from stream_icp.cli.describe import print_json
from stream_icp.training.updates import refit
from tests.evaluation import sums
from tests.stores import QUICK_TOML, command, payments, read_lines, write_lines
from tests.support import ROOT

COLUMNS = "--label is_fraud --id id --time time --entity card --amount amount --watch terminal --label-delay 1d"
COUNTS = {"events", "frauds", "caught", "fraud_money", "caught_money", "cases", "false_cases"}
FIGURES = COUNTS | {"flags", "expected_false_cases", "blocked_cases", "false_blocked_cases", "cases_a_day"}
FIGURES |= {"share_caught", "false_share"}
RESULTS = FIGURES | {"level", "budget", "in_money", "share_caught_interval", "false_share_interval", "baselines"}
RESULTS |= {"too_many_small_p_values", "weeks", "segments", "challenger", "notes"}
BASELINES = {"amount_alone", "never_refitted", "first_model", "random_forest", "isolation_forest"}
CHALLENGER = {"share_caught", "incumbent_share_caught", "lead_interval"}
HEALTH = {"active", "held", "new_labels", "labels_without_event", "price", "kept_until", "versions"}
VERSION = {"version", "created", "made_by", "outliers", "calibration_inliers", "selected"}


@pytest.fixture
def printed(capsys):
    def run(*arguments):
        capsys.readouterr()
        assert command(*arguments) == 0
        return capsys.readouterr().out

    return run


def test_every_key_is_documented():
    manual = (ROOT / "docs" / "records.md").read_text()
    assert [key for key in RESULTS | BASELINES | CHALLENGER | HEALTH | VERSION if f"`{key}`" not in manual] == []


def test_the_output_is_strict_json_in_which_text_stays_text(capsys):
    print_json({"money": math.inf, "value": "\x1b[2J\u202e"})
    text = capsys.readouterr().out
    assert text.isascii() and "\x1b" not in text and json.loads(text) == {"money": None, "value": "\x1b[2J\u202e"}


def test_a_backtest_has_the_figures_of_its_sentences(fitted_raw, tmp_path, printed):
    (tmp_path / "quick.toml").write_text(QUICK_TOML)
    arguments = ["evaluate", fitted_raw.parent / "history.csv", *COLUMNS.split(), "--config", tmp_path / "quick.toml"]
    arguments += ["--budget", 20, "--segment", "terminal"]
    found, text = json.loads(printed(*arguments, "--json", "--report", tmp_path / "page.html")), printed(*arguments)
    assert (set(found), set(found["baselines"]), found["budget"], found["level"]) == (RESULTS, BASELINES, 20, None)
    assert f"Caught {found['caught_money']:,.0f} of the {found['fraud_money']:,.0f} at stake" in text
    assert f"{found['false_cases']} held no fraud, where {found['expected_false_cases']:.0f} had" in text
    assert text.count(f"{found['false_share']:.0%} of the cases") == text.count(f"{found['flags']} flags") == 1
    for parts, keys in ((found["weeks"], FIGURES | {"week", "waiting"}), (found["segments"]["terminal"], COUNTS)):
        assert set(parts[0]) >= keys
        assert {key: sum(part[key] for part in parts) for key in COUNTS} == pytest.approx({k: found[k] for k in COUNTS})
    assert 0 < found["baselines"]["isolation_forest"] < found["baselines"]["first_model"] <= 1
    assert (tmp_path / "page.html").exists()


def test_a_report_adds_up_the_records(raw, tmp_path, printed):
    stream = payments(6)
    labels = {each.event["id"]: True for each in stream if each.fraud}
    files = "--input", write_lines(tmp_path / "events.jsonl", [each.event for each in stream]), "--output", tmp_path
    printed("run", "--store", raw.path, *files, "--keep-events", "30d", "--budget", 8)
    chargebacks = write_lines(tmp_path / "labels.jsonl", [{"id": each, "is_fraud": 1} for each in labels])
    printed("refit", "--store", raw.path, "--labels", chargebacks)
    total = sums.add_up(sums.read_records(tmp_path, read_lines(tmp_path / "events.jsonl"), labels))
    found = json.loads(printed("report", "--store", raw.path, "--compare", 1, "--json"))
    assert (set(found), set(found["challenger"])) == (RESULTS, CHALLENGER)
    assert (found["events"], found["frauds"], found["cases"]) == (len(stream), len(labels), total.cases)
    assert found["fraud_money"] == pytest.approx(total.stolen)
    masked = json.loads(printed("report", "--store", raw.path, "--redact", "amount", "--json"))
    assert (masked["in_money"], masked["fraud_money"], masked["baselines"]["amount_alone"]) == (False, None, None)


def test_models_answers_first_and_keeps_its_table(store, printed):
    refit(store), refit(store, hold=True)
    (store.folder(1).path / "manifest.json").write_text("{")
    found, text = (
        json.loads(printed("models", "--store", store.path, "--json")),
        printed("models", "--store", store.path),
    )
    assert (set(found), found["active"], found["held"], found["new_labels"]) == (HEALTH, 2, [3], 0)
    assert [set(each) for each in found["versions"]] == [{"version", "error"}, VERSION, VERSION]
    assert text.startswith("Version 2 is active, and a newer one waits")

    heading, unusable, *rows = text.splitlines()[-4:]
    assert heading == "  version  created (UTC)     made by      outliers  calibration  selected"
    assert unusable.split()[:2] == ["1", "unusable:"]
    for mark, row, each in zip("*?", rows, found["versions"][1:], strict=True):
        cells = [each["version"], each["created"][:16].replace("T", " "), "refit", f"{each['outliers']:,}"]
        cells += [f"{each['calibration_inliers']:,}", ", ".join(each["selected"])]
        assert re.split(r"  +", row) == [mark, *map(str, cells)]
