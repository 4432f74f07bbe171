"""The tutorial, command by command, on a real broker and a real Prometheus."""

import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from devtools.broker import free_port
from tests.operations.stack import tool
from tests.support import ROOT

STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
SET_UP = ("python3 -m venv", "make kafka")
"""CI installs the package, and the fixture runs the same broker."""
ASKED_UNTIL_TRUE = ("promtool", "stream-icp models")


def pattern(shown):
    """`...` stands for anything."""
    parts = (re.escape(part.strip()) for part in shown.split("..."))
    return re.compile(".*".join(parts), re.DOTALL)


@pytest.mark.slow
@pytest.mark.kafka
@pytest.mark.prometheus
@pytest.mark.timeout(2400)
def test_the_tutorial(broker, tmp_path):
    tool("prometheus")
    here = {f"127.0.0.1:{port}": f"127.0.0.1:{free_port()}" for port in (9090, 9464)}
    here |= {"127.0.0.1:9092": broker.bootstrap, " payments": f" payments-{uuid.uuid4().hex}"}

    def local(text):
        return re.sub("|".join(map(re.escape, here)), lambda match: here[match[0]], text)

    for folder in ("examples", "docker"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "examples" / "prometheus.yml").write_text(local((ROOT / "examples" / "prometheus.yml").read_text()))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "STREAM_ICP_BOOTSTRAP": broker.bootstrap}}
    steps = STEP.findall(local((ROOT / "docs" / "tutorial.md").read_text()))
    assert sum(bool(shown) for _, shown in steps) >= 6
    with ExitStack() as running:
        for commands, shown in (step for step in steps if not step[0].startswith(SET_UP)):
            if "# leave this running" in commands:
                running.callback(
                    running.enter_context(subprocess.Popen(["bash", "-c", f"exec {commands}"], **options)).kill
                )
                continue
            deadline = time.monotonic() + 600 * commands.startswith(ASKED_UNTIL_TRUE)
            while True:
                done = subprocess.run(["bash", "-ec", commands], capture_output=True, text=True, **options)
                if not done.returncode and pattern(shown).search(done.stdout):
                    break
                assert time.monotonic() < deadline, f"{commands}\n{done.stdout}\n{done.stderr}"
                time.sleep(3)
