"""Marker files that keep a version from being pruned while an open window, or a person, may need it."""

import hashlib
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from stream_icp.store.disk import FILE_MODE, make_folder

logger = logging.getLogger(__name__)


class Pins:
    """A pin is an empty file named HOLDER.VERSION, where the holder is usually one partition of one group."""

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

    def release_others(self, holder: str, *versions: int) -> None:
        """Drop the holder's pins of all but these versions. Call it after that commit."""
        for pin in self.folder.glob(f"{_stem(holder)}.*"):
            if pin.suffix not in [f".{version}" for version in versions]:
                with suppress(OSError):
                    pin.unlink()

    def any_of(self, holders: Iterable[str]) -> bool:
        """Whether any of these holders has a pin."""
        return not {pin.stem for pin in self.folder.glob("*.*")}.isdisjoint(map(_stem, holders))

    def versions(self, holder: str | None = None) -> set[int]:
        """Every pinned version, or those of one holder."""
        pins = self.folder.glob("*.*" if holder is None else f"{_stem(holder)}.*")
        return {int(pin.suffix[1:]) for pin in pins if pin.suffix[1:].isdecimal()}


def _stem(holder: str) -> str:
    return hashlib.sha256(holder.encode()).hexdigest()[:20]
