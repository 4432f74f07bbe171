"""What a release promises to keep, and the direction of imports."""

import ast
import subprocess
import sys

import pytest
import typer.main

import stream_icp
from stream_icp.cli.main import app
from stream_icp.cli.settings import Settings
from stream_icp.screening import records
from tests.support import ROOT

EXPORTS = [
    "Calibration",
    "InputError",
    "IntegrativeDetector",
    "OnlineSelector",
    "Screener",
    "ToolboxCalibration",
    "TransductiveClassifier",
    "TransductiveDetector",
]
READING = "encoding delimiter decimal date-order outlier-value missing"
FLAGS = {
    "demo": "out",
    "fit": f"label store id ignore preset seed config category {READING}",
    "evaluate": "label report config json",
    "run": "store input output labels bootstrap topic group client connector alpha window window-seconds "
    f"procedure refit-after refit-seconds metrics config log-level log-format {READING}",
    "serve": "store listen token-file bootstrap topic group client output-prefix alpha cases budget priority block "
    "window window-seconds procedure confidence reasons redact skip event-path schema-registry default missing config",
    "refit": f"store labels config {READING}",
    "recalibrate": f"store config {READING}",
    "models": "store activate config json",
    "report": "store report segment compare redact config json",
    "explain": "store redact config",
}
FIELDS = {
    records.ScoreRecord: "id p_value p_inlier p_outlier model window",
    records.FlagRecord: "id p_value model window position event event_omitted",
    records.WindowRecord: "window size flagged alpha procedure model closed_by min_flags",
    records.DeadLetter: "cause detail source partition offset size value_base64 line text truncated sha256",
}
LAYERS = [
    "errors",
    "policy",
    "conformal",
    "inputs",
    "features",
    "models",
    "store",
    "screening",
    "alarms",
    "observer",
    "feedback",
    "training",
    "estimators",
    "screener",
    "streaming",
    "monitoring",
    "serving",
    "evaluation",
    "demo",
    "cli",
]


def flags_of(command):
    parameters = typer.main.get_command(app).commands[command].params
    return {name[2:] for parameter in parameters for name in parameter.opts if name.startswith("--")}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def imports_in(layer):
    package = ROOT / "stream_icp"
    return {
        name for path in (*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")) for name in imports_of(path)
    }


def test_the_root_exports():
    assert stream_icp.__all__ == EXPORTS
    assert [getattr(stream_icp, name).__name__ for name in EXPORTS] == EXPORTS
    assert not hasattr(stream_icp, "Processor")


@pytest.mark.parametrize("command", FLAGS)
def test_no_flag_is_lost_and_each_is_also_a_setting(command):
    assert flags_of(command) >= set(FLAGS[command].split())
    assert {name.replace("-", "_") for name in flags_of(command)} - {"config", "json"} <= Settings.model_fields.keys()


@pytest.mark.parametrize("record", FIELDS)
def test_every_field_of_a_record_is_kept_and_documented(record):
    assert set(record.__struct_fields__) >= set(FIELDS[record].split())
    manual = (ROOT / "docs" / "records.md").read_text()
    assert [name for name in record.__struct_fields__ if f"`{name}`" not in manual] == []


def test_every_setting_is_documented():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_one_way_and_the_library_knows_no_kafka(layer):
    above = [f"stream_icp.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    barred = (*above, "stream_icp_connectors", "kafka", "confluent_kafka", "pickle", "joblib")
    found = imports_in(layer)
    assert found
    assert [name for name in found if f"{name}.".startswith(tuple(f"{each}." for each in barred))] == []


@pytest.mark.parametrize("layer", ["screening", "policy"])
def test_the_core_and_the_policy_know_no_disk_and_no_clock(layer):
    barred = {"time", "datetime", "os", "pathlib", "sqlite3", "tempfile", "threading", "stream_icp.store.versions"}
    assert imports_in(layer) & barred == set()


def test_help_does_not_wait_for_heavy_libraries():
    code = "import sys, stream_icp.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "typer" in loaded
    assert not {"sklearn", "polars", "matplotlib", "river", "scipy"} & set(loaded)


def test_no_two_classes_share_a_name():
    sources = [path.read_text() for folder in ("stream_icp", "connectors") for path in (ROOT / folder).rglob("*.py")]
    names = [node.name for source in sources for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
    assert len(names) > 100
    assert sorted({name for name in names if names.count(name) > 1}) == []
