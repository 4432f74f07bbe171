"""Durable, private files. A store holds customer data, so only its owner may read it."""

import math
import os
import time
import uuid
from pathlib import Path

FILE_MODE = 0o600
FOLDER_MODE = 0o700


def make_folder(path: Path) -> Path:
    """Create a private folder, unless it exists."""
    path.mkdir(FOLDER_MODE, parents=True, exist_ok=True)
    return path


def open_private(path: str, flags: int) -> int:
    """An `opener` for `open` that creates private files."""
    return os.open(path, flags, FILE_MODE)


def sync(path: Path) -> None:
    """Flush a file, or the entries of a folder, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that readers, and the disk after a crash, hold all of the old content or all of the new."""
    draft = _draft(path)
    try:
        with open(draft, "xb", opener=open_private) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)  # or every attempt on a full disk would leave one
        raise
    sync(path.parent)


def replace_with_link(path: Path, source: Path) -> bool:
    """Like `replace_file`, with another file's content and without a copy. Return whether the file system can."""
    try:
        (draft := _draft(path)).hardlink_to(source)
    except OSError:
        return False
    draft.replace(path)
    sync(path.parent)
    return True


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex}")


def new_name() -> str:
    """A name that no other worker picks, and that sorts by the moment of asking."""
    return f"{time.time_ns():020}-{uuid.uuid4().hex[:12]}"


def written_at(path: Path) -> float:
    """When a file was last written, or infinity if it has gone."""
    try:
        return path.stat().st_mtime
    except FileNotFoundError:
        return math.inf


def listed(folder: Path) -> list[Path]:
    """The finished files of a folder, by name. A folder that does not exist has none."""
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not name.startswith(".")]  # noqa: PTH208
    except FileNotFoundError:
        return []


def remove_drafts(folder: Path, older_than: float) -> None:
    """Delete what `replace_file` left when its process was killed, at least so many seconds ago."""
    for draft in folder.glob(".*." + "[0-9a-f]" * 32):
        if time.time() - written_at(draft) >= older_than:
            draft.unlink(missing_ok=True)
