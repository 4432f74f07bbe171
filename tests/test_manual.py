"""The README's commands and the manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from devtools.broker import free_port
from stream_icp.cli.settings import load_settings
from stream_icp.demo.payments import simulate_payments, timestamp
from stream_icp.demo.simulation import write_history
from tests.stores import RAW_CARDS, RAW_DAYS, payments
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def readme_commands(*programs):
    lines = [
        shlex.split(line, comments=True)
        for block in blocks("README.md", "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    return [words for words in lines if not programs or words[0] in programs]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_ci_runs_the_readmes_other_commands():
    scripts = "".join(path.read_text() for path in (ROOT / ".ci").iterdir())
    others = [words for words in readme_commands() if words[0] != "stream-icp"]
    assert others
    assert [words for words in others if words[0] != "pip" and f"\n{shlex.join(words)}\n" not in scripts] == []
    assert all(f'"${{root}}{words[-1].removeprefix(".")}"' in scripts for words in others if words[0] == "pip")


@pytest.mark.kafka
@pytest.mark.slow
def test_the_readmes_stream_icp_commands(broker, tmp_path, monkeypatch):
    history = simulate_payments(RAW_DAYS, 0, cards=RAW_CARDS, median_delay=1)
    write_history(tmp_path / "history.csv", history, timestamp(RAW_DAYS))
    (tmp_path / "settings.toml").write_text(*blocks("README.md", "toml"))
    monkeypatch.setenv("STREAM_ICP_TOOLBOX", '["gaussian", "logistic"]')
    topic, events = broker.create_topic(), [each.event for each in payments(1)]
    broker.produce(topic, events)
    here = {"127.0.0.1:9092": broker.bootstrap, "payments": topic, "127.0.0.1:9464": f"127.0.0.1:{free_port()}"}
    for _, *arguments in readme_commands("stream-icp"):
        command = [sys.executable, "-m", "stream_icp", *(here.get(each, each) for each in arguments)]
        with subprocess.Popen(command, cwd=tmp_path) as process:
            if "--bootstrap" in arguments:
                try:
                    from_kafka = broker.read_json(f"{topic}.scores", len(events))
                finally:
                    process.terminate()
        assert process.returncode == 0
    assert [(each["id"], "flagged" in each) for each in from_kafka] == [(event["id"], True) for event in events]


@pytest.mark.parametrize("page", ["docs/python.md", "docs/method.md"])
def test_the_python_examples(page):
    examples = blocks(page, "python")
    assert examples
    for code in examples:
        exec(code, {})


def test_the_example_configuration(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_icp.cli.settings.configure_logging", lambda *_: None)
    (tmp_path / "example.toml").write_text(*blocks("docs/configuration.md", "toml"))
    assert load_settings(tmp_path / "example.toml").topic == "payments"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
