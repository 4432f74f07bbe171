"""Put the demo's files into a folder without touching anything else in it.

The demo works in a temporary folder and moves its files into place when it is done, with a receipt of checksums. A
later run replaces only what still matches the receipt. If something else is in the way, it uses a numbered subfolder.
"""

import hashlib
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path

from stream_icp.errors import InputError

_RECEIPT = ".stream-icp-demo.json"
_FORMAT = "stream-icp demo receipt"


def scratch_folder(folder: Path) -> tempfile.TemporaryDirectory[str]:
    """A temporary folder inside `folder`, which is created if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=folder, prefix=".stream-icp-demo-")
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"The demo cannot write to {folder}: {cause}. Choose another folder with --out.") from error


def deliver(made: Path, folder: Path) -> Path:
    """Move everything in `made` into `folder`, or into a subfolder of it, and return where it went."""
    receipt = {entry.name: _checksum(entry) for entry in made.iterdir()}
    places = itertools.chain([folder], (folder / f"run-{number}" for number in itertools.count(2)))
    place = next(place for place in places if _is_free(place, list(receipt)))
    place.mkdir(exist_ok=True)
    for name in receipt:
        if (place / name).is_dir():
            shutil.rmtree(place / name)
        (made / name).replace(place / name)
    (made / _RECEIPT).write_text(json.dumps({_FORMAT: receipt}, indent=1, sort_keys=True))
    (made / _RECEIPT).replace(place / _RECEIPT)
    return place


def _is_free(place: Path, names: list[str]) -> bool:
    """Whether each of `names` is absent from `place`, or exactly as an earlier demo left it."""
    if os.path.lexists(place) and not place.is_dir():
        return False
    try:
        receipt = json.loads((place / _RECEIPT).read_bytes())[_FORMAT] if os.path.lexists(place / _RECEIPT) else {}
        return all(not os.path.lexists(place / name) or receipt[name] == _checksum(place / name) for name in names)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _checksum(path: Path) -> str:
    if path.is_symlink() or not (path.is_dir() or path.is_file()):
        return "not a plain file or folder"
    if path.is_file():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    entries = [(entry.name, _checksum(entry)) for entry in sorted(path.iterdir())]
    return hashlib.sha256(json.dumps(entries).encode()).hexdigest()
