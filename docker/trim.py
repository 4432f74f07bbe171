"""A step of the image's build: delete what no worker uses, and compile only what one does."""

import importlib
import pkgutil
import shutil
import sysconfig
from pathlib import Path

UNUSED = ("stream_icp.__main__", "stream_icp.evaluation.", "stream_icp.demo.")
IMPORTED_LATE = ("river.drift", "skops.io")

packages = Path(sysconfig.get_path("purelib"))
for tests in list(packages.rglob("tests")):
    shutil.rmtree(tests, ignore_errors=True)
for backend_for_pypy in packages.glob("zstandard/_cffi*.so"):
    backend_for_pypy.unlink()

# A worker cannot write bytecode, and would compile these at each start and refit. A missing module fails the build.
names = [*IMPORTED_LATE]
for package in ("stream_icp", "stream_icp_connectors"):
    names += [module.name for module in pkgutil.walk_packages([str(packages / package)], f"{package}.")]
for name in names:
    if not name.startswith(UNUSED):
        importlib.import_module(name)
