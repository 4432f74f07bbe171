"""Modules, classes and attributes that released pickles name, and that have since moved. Entries are never removed."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MODULES = {
    "stream_icp.inputs.encoder": "stream_icp.features.encoder",
    "stream_icp.models.detector": "stream_icp.estimators.detector",
    "stream_icp.models.features": "stream_icp.estimators.tables",
    "stream_icp.models.model": "stream_icp.models.calibrated",
    "stream_icp.models.scorer": "stream_icp.models.ensemble",
    "stream_icp.models.transductive": "stream_icp.estimators.transductive",
    "stream_icp.models.transductive_sets": "stream_icp.estimators.transductive_sets",
}
CLASSES = {"Contest": "PaperPlan", "Scorer": "Ensemble", "_ContestModel": "_PaperModel"}
MODEL_ATTRIBUTES = {"scorer": "ensemble"}


class _OldModules:
    """An importer that is asked last, so only for modules that no longer exist."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MODULES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(MODULES[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(home, CLASSES.get(name) or name)


def install() -> None:
    """Let `pickle` import the old names."""
    sys.meta_path.append(_OldModules())
