"""A version's manifest: what the version is, and the checksums that show it is whole."""

import hashlib
import json
import os
import time
from importlib.metadata import version as installed
from pathlib import Path
from typing import Any, Literal

import msgspec

from stream_icp.errors import StoreError
from stream_icp.features.column_summary import ColumnSummary
from stream_icp.inputs.schema import Schema
from stream_icp.models.summary import Summary
from stream_icp.policy import Cause
from stream_icp.store.disk import replace_file, replace_with_link

FORMAT = 3
FILE = "manifest.json"
LIBRARIES = ("stream-icp", "scikit-learn", "skops", "numpy", "scipy", "river")
_LARGE_BYTES, _SETTLED_SECONDS = 4 << 20, 2.0
_CHECKSUMS: dict[tuple[int, ...], str] = {}

MadeBy = Literal["fit", "refit", "recalibrate"]


class Learning(msgspec.Struct, frozen=True, kw_only=True):
    """What the learning loop must know of a version. The defaults describe one of format 1 or 2."""

    cause: Cause = ""
    """What made a worker start it. A command leaves this empty."""
    price_from: int = 0
    """The latest version, this or an ancestor, that saw the traffic of its time. The price starts afresh with each."""
    fraud_rate: float | None = None
    """Of history, if it had labelled fraud."""
    calibrated_on_history: bool = False
    history_share: float = 1.0
    """The share of history's inliers that train."""
    defaults_to_online: bool = False
    """Whether `online` screens unless a procedure is named. Stores that earlier releases fitted keep their default."""
    objection: str = ""
    """Why the gate held it, if it did."""
    by_discard: bool = False
    """Whether `discard` made it, with its parent's models and new profiles."""

    def passed_on(self, cause: Cause, **changes: Any) -> "Learning":
        """For a version that is made from this one."""
        return msgspec.structs.replace(self, **{"cause": cause, "objection": "", "by_discard": False} | changes)


AFRESH = -1
"""As `price_from` of a version that has no number yet: this very version."""


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    """The content of manifest.json."""

    format_version: int = FORMAT
    version: int
    created: float
    made_by: MadeBy
    parent: int | None
    libraries: dict[str, str]
    seed: int
    settings: dict[str, Any]
    schema: Schema
    summary: Summary
    learning: Learning = Learning()
    columns: tuple[ColumnSummary, ...] = ()
    """Of the calibration inliers. Earlier releases wrote none."""
    checksums: dict[str, str]
    digest: str = ""
    """The SHA-256 of all the above but `libraries`, which is what decides scores. It names this very model."""
    amended: dict[str, list[str]] = {}
    """More checksums of files from which rows were erased. The digest stays, so that open windows find the model."""

    @property
    def calibrated_on_history(self) -> bool:
        return self.made_by == "fit" or self.learning.calibrated_on_history


def installed_libraries() -> dict[str, str]:
    """The versions of the libraries that a stored model depends on."""
    return {name: installed(name) for name in LIBRARIES}


def checksum(path: Path) -> str:
    """The SHA-256 of a file. Versions share large files, so it is remembered for one that has not changed lately."""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        identity = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
        found = _CHECKSUMS.get(identity) or hashlib.file_digest(file, "sha256").hexdigest()
    if status.st_size >= _LARGE_BYTES and time.time() - status.st_mtime > _SETTLED_SECONDS:
        _CHECKSUMS[identity] = found
    return found


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Write the manifest with its digest."""
    fields = json.loads(msgspec.json.encode(manifest))
    (folder / FILE).write_text(json.dumps(fields | {"digest": _digest(fields)}, indent=1) + "\n", encoding="utf-8")


def amend_file(path: Path, content: bytes, same_as: Path | None = None) -> None:
    """Replace a file of a version. The manifest accepts the old and the new content, so a crash damages nothing.

    `same_as` is a file that has this content already, and is shared if it can be.
    """
    manifest = path.with_name(FILE)
    fields = json.loads(manifest.read_bytes())
    fields.setdefault("amended", {})[path.name] = [checksum(path), hashlib.sha256(content).hexdigest()]
    replace_file(manifest, (json.dumps(fields, indent=1) + "\n").encode())
    if not (same_as and replace_with_link(path, same_as)):
        replace_file(path, content)


def read_manifest(folder: Path, name: str) -> Manifest:
    """Read a manifest, refusing one that is too new or damaged. `name` is what errors call the version."""
    try:
        content = (folder / FILE).read_bytes()
        fields = json.loads(content)
        if fields["format_version"] > FORMAT:
            raise StoreError(
                f"{name} has format {fields['format_version']}, and this stream-icp reads up to {FORMAT}; upgrade it."
            )
        if fields["digest"] != _digest(fields):
            raise StoreError(f"{name} is damaged: {FILE} was altered after it was written.")
        return msgspec.json.decode(content, type=Manifest)
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"{name} cannot be read: {FILE}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, msgspec.MsgspecError) as error:
        raise StoreError(f"{name} is damaged: {FILE} is truncated or is not a manifest.") from error


def verify_files(folder: Path, manifest: Manifest, name: str) -> None:
    """Refuse a version whose files are not those that were written."""
    for file, expected in manifest.checksums.items():
        try:
            found = checksum(folder / file)
        except OSError as error:
            raise StoreError(f"{name} cannot be read: {file}: {error.strerror}.") from error
        if found != expected and found not in manifest.amended.get(file, ()):
            raise StoreError(f"{name} is damaged: {file} is truncated or altered (its checksum differs).")


def verify_libraries(manifest: Manifest, name: str) -> None:
    """Refuse estimators of another scikit-learn feature release, which might score unlike their calibration."""
    stored, running = manifest.libraries.get("scikit-learn", "unknown"), installed("scikit-learn")
    if stored.split(".")[:2] != running.split(".")[:2]:
        raise StoreError(
            f"{name} was fitted with scikit-learn {stored}, and this is {running}. Its rows and labels are intact: "
            "run `stream-icp refit --store DIR` to fit them again."
        )


def _digest(fields: dict[str, Any]) -> str:
    covered = {key: value for key, value in fields.items() if key not in ("digest", "libraries", "amended")}
    return hashlib.sha256(json.dumps(covered, sort_keys=True).encode()).hexdigest()
