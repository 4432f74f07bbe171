"""Marker files that keep a version from being pruned while an open window may need it."""

import hashlib
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from stream_icp.store.disk import FILE_MODE, make_folder

logger = logging.getLogger(__name__)


class Pins:
    """A pin is an empty file named HOLDER.VERSION, where the holder is one partition of one consumer group."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def add(self, holder: str, version: int) -> None:
        """Pin a version. Call it before committing a window that the version judges.

        A store that is full or read-only can still be served from, so a failure only warns.
        """
        try:
            (make_folder(self.folder) / f"{_stem(holder)}.{version}").touch(FILE_MODE)
        except OSError as error:
            logger.warning("Version %d is not protected from pruning: %s: %s", version, self.folder, error.strerror)

    def release_others(self, holder: str, version: int) -> None:
        """Drop the holder's other pins. Call it after that commit."""
        for pin in self.folder.glob(f"{_stem(holder)}.*"):
            if pin.suffix != f".{version}":
                with suppress(OSError):
                    pin.unlink()

    def any_of(self, holders: Iterable[str]) -> bool:
        """Whether any of these holders has a pin."""
        return not {pin.stem for pin in self.folder.glob("*.*")}.isdisjoint(map(_stem, holders))

    def versions(self) -> set[int]:
        """Every pinned version."""
        return {int(pin.suffix[1:]) for pin in self.folder.glob("*.*") if pin.suffix[1:].isdecimal()}


def _stem(holder: str) -> str:
    return hashlib.sha256(holder.encode()).hexdigest()[:20]
