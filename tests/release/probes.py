"""Ask an installation what users of the first release could ask it. The fixtures hold that release's answers."""

import dataclasses
import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import typer.main

import stream_icp
from stream_icp.cli.main import app
from stream_icp.cli.settings import Settings
from stream_icp.streaming import connector

FIXTURES = Path(__file__).parent.parent / "fixtures"
RELEASE = FIXTURES / "release-1"


def inputs(name, size=30, seed=1):
    """The arguments of `p_values` for the pickle of this name. A fifth of the rows are outliers."""
    rng = np.random.RandomState(seed)
    rows = rng.normal(size=(size, 3)) + 3.0 * (np.arange(size) % 5 == 0)[:, None]
    frame = pl.DataFrame(rows, schema=["speed", "amount", "distance"])
    if name == "calibration":
        return -rows[:, 0], rows[:, 1]
    if name == "toolbox-calibration":
        return {"a": -rows[:, 0], "b": -rows[:, 1]}, {"c": rows[:, 2]}
    if name == "text":
        return (frame.with_columns(country=pl.Series(rng.choice(["SE", "DE", "FR"], size))),)
    return (frame if name == "own-models" else rows,)


def answers(name, fitted):
    arguments = inputs(name)
    found = {"p_values": fitted.p_values(*arguments).tolist()}
    if hasattr(fitted, "select"):
        found["select"] = fitted.select(*arguments, alpha=0.2, procedure="bh").tolist()
    if hasattr(fitted, "score_one"):
        (table,) = arguments
        event = table.row(0, named=True) if isinstance(table, pl.DataFrame) else dict(enumerate(table[0]))
        found |= {"predict": fitted.predict(table).tolist(), "score_one": fitted.score_one(event)}
        found |= {"p_outlier": fitted.p_outlier(table).tolist(), "size": fitted.calibration_size_}
    return found


def printed(example):
    command = [sys.executable, RELEASE / "examples" / example]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def through_connector(folder):
    store = shutil.copytree(FIXTURES / "format-1" / "store", folder / "store")
    options = {"events": str(FIXTURES / "format-1" / "events.jsonl"), "output": str(folder / "output.json")}
    path = os.pathsep.join(filter(None, [str(RELEASE / "connector"), os.environ.get("PYTHONPATH")]))
    variables = os.environ | {"PYTHONPATH": path, "STREAM_ICP_CONNECTOR_OPTIONS": json.dumps(options)}
    arguments = ["run", "--store", store, "--connector", "ledger", "--window", "4", "--alpha", "0.5"]
    subprocess.run([sys.executable, "-m", "stream_icp", *arguments], env=variables, check=True)
    return json.loads((folder / "output.json").read_text())


def surface(metrics):
    """Lists that a later release may only add to, at their ends."""
    found = {f"setting {name}": [repr(field.default)] for name, field in Settings.model_fields.items()}
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"flag {name} {each}": [] for parameter in command.params for each in parameter.opts}
    found |= {f"metric {metric.exposed}": [metric.kind, metric.labels] for metric in metrics}
    for module in (stream_icp, connector):
        for name in module.__all__:
            found |= _signatures(name, getattr(module, name))
    return json.loads(json.dumps(found))


def _signatures(name, kind):
    if kind is connector.Output:
        return {name: [[each.value for each in kind]]}
    own = {key: getattr(kind, key) for key in dir(kind) if not key.startswith("_") or key == "__init__"}
    own = {key: each for key, each in own.items() if inspect.isfunction(each) and "stream_icp" in each.__module__}
    if dataclasses.is_dataclass(kind) or issubclass(kind, tuple):
        own["__init__"] = kind
    return {
        f"{name}.{key}": [
            str(each.replace(annotation=each.empty)) for each in inspect.signature(call).parameters.values()
        ]
        for key, call in own.items()
    }
