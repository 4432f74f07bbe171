"""Screen transactions with integrative conformal p-values, with the false discovery rate under control.

The names in `__all__` are the public Python API, with `stream_icp.streaming.connector`. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stream_icp import old_names
from stream_icp.errors import InputError

if TYPE_CHECKING:
    from stream_icp.conformal.calibration import Calibration
    from stream_icp.conformal.online import OnlineSelector
    from stream_icp.conformal.toolbox_calibration import ToolboxCalibration
    from stream_icp.estimators.detector import IntegrativeDetector
    from stream_icp.estimators.transductive import TransductiveDetector
    from stream_icp.estimators.transductive_sets import TransductiveClassifier
    from stream_icp.screener.screener import Screener

__all__ = [
    "Calibration",
    "InputError",
    "IntegrativeDetector",
    "OnlineSelector",
    "Screener",
    "ToolboxCalibration",
    "TransductiveClassifier",
    "TransductiveDetector",
]

old_names.install()

# Imported on first use: scikit-learn takes a second, which `Calibration` and `--help` need not wait for.
_HOMES = {
    "Calibration": "conformal.calibration",
    "IntegrativeDetector": "estimators.detector",
    "OnlineSelector": "conformal.online",
    "Screener": "screener.screener",
    "ToolboxCalibration": "conformal.toolbox_calibration",
    "TransductiveClassifier": "estimators.transductive_sets",
    "TransductiveDetector": "estimators.transductive",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
