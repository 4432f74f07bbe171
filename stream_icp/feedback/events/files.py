"""Scored events as Parquet files. Workers add files to new/; each moves up a folder once labels have seen it."""

import io
import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from stream_icp.store.disk import FILE_MODE, listed, make_folder, new_name, remove_drafts, replace_file

if TYPE_CHECKING:
    import polars as pl

logger = logging.getLogger(__name__)

FAN_IN = 16
"""So many files of like size are merged into one, and no file spans more than this part of the time to keep."""
ROW_GROUP = 4096
"""The rows that are decoded to read one event."""
_ROOMY = 0.1
"""Until this share of the room is taken, speed matters more than size."""
_LARGEST_BYTES = 64 << 20
SMALL_BYTES = 4 << 20
"""Only smaller files are merged."""


class KeptFile(NamedTuple):
    """What a file's name says: when its last event was kept, and which files have the same columns."""

    path: Path
    kept_at: float
    layout: str

    @property
    def index_folder(self) -> Path:
        """Where its index is, which stays there when the file moves out of new/."""
        folder = self.path.parent
        return (folder.parent if folder.name == "new" else folder) / "index"


class KeptEvents:
    """The folder of scored events, which are kept so that a late label can train on the features as they were scored.

    Any worker may `write` at any time. All that changes existing files needs the pool's lock.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.new = folder, folder / "new"
        self._listed: dict[Path, dict[str, KeptFile | None]] = {}
        self._lost = folder / "expired"

    @property
    def some_expired(self) -> bool:
        """Whether any event has been deleted for its age or for room."""
        return self._lost.exists()

    def write(self, frame: "pl.DataFrame", layout: str, kept_at: float) -> None:
        """Add events durably."""
        make_folder(self.folder)
        save_frame(frame, make_folder(self.new) / _file_name(kept_at, layout))

    def files(self, new: bool | None = None) -> list[KeptFile]:
        """The new files, the others, or all; oldest first."""
        folders = [self.folder, self.new] if new is None else [self.new if new else self.folder]
        return [file for folder in folders for file in self._list(folder)]

    def mark_seen(self, files: list[KeptFile]) -> None:
        """Move files out of new/."""
        for file in files:
            if file.path.exists():
                file.path.rename(self.folder / file.path.name)

    def tidy(
        self,
        now: float,
        age: float | None,
        most_bytes: float,
        before_deleting: Callable[[list[KeptFile]], None] = lambda files: None,
    ) -> int:
        """Delete what is too old or too much, and merge small files. Return how many files went for lack of room."""
        sizes, going, total, crowded_out = {}, [], 0, 0
        for file in reversed(self.files()):
            size = file.path.stat().st_size
            total += size
            expired = age is not None and now - file.kept_at > age
            if expired or total > most_bytes:
                going.append(file)
                crowded_out += not expired
            elif size < SMALL_BYTES and file.path.parent == self.folder:
                sizes[file] = size
        if going:
            before_deleting(going[::-1])
            for file in going:
                file.path.unlink(missing_ok=True)
            self._lost.touch(FILE_MODE)
        for group in _mergeable(dict(reversed(sizes.items())), now, age, min(_LARGEST_BYTES, most_bytes / FAN_IN)):
            self._merge(group, tightly=total > _ROOMY * most_bytes)
        self._remove_spare_indexes()
        for folder in (self.folder, self.new):
            remove_drafts(folder, older_than=3600)
        return crowded_out

    def _remove_spare_indexes(self) -> None:
        """An index is named after the newest file that it covers, which is the last of them to expire."""
        if indexes := listed(self.folder / "index"):
            names = {file.path.name for file in self.files()}
            for index in indexes:
                if f"{index.stem}.parquet" not in names:
                    index.unlink()

    def _list(self, folder: Path) -> list[KeptFile]:
        """Thousands of names are met again at every pass, so each is parsed once."""
        try:
            names = sorted(os.listdir(folder))  # noqa: PTH208
        except FileNotFoundError:
            return []
        known = self._listed.get(folder, {})
        found = self._listed[folder] = {name: known.get(name) or _parsed(folder / name) for name in names}
        return [file for file in found.values() if file]

    def _merge(self, files: list[KeptFile], tightly: bool) -> None:
        import polars as pl

        frames = []
        for file in files:
            with readable(file):
                frames.append(pl.read_parquet(file.path, glob=False))
        if frames:
            save_frame(pl.concat(frames), self.folder / _file_name(files[-1].kept_at, files[-1].layout), tightly)
        for file in files:
            file.path.unlink(missing_ok=True)


def save_frame(frame: "pl.DataFrame", path: Path, tightly: bool = False) -> None:
    """Write a Parquet file durably. `tightly` makes it about an eighth smaller, and half as slow again to read."""
    content = io.BytesIO()
    codec: dict[str, Any] = {"compression": "zstd", "compression_level": 1} if tightly else {"compression": "lz4"}
    frame.write_parquet(content, **codec, statistics=False, row_group_size=ROW_GROUP)
    replace_file(path, content.getvalue())


@contextmanager
def readable(file: KeptFile) -> Iterator[None]:
    """Delete a file that turns out to be damaged, so that it does not hold up labels for as long as it is kept."""
    import polars as pl

    try:
        yield
    except (pl.exceptions.ComputeError, pl.exceptions.PanicException):
        try:
            pl.read_parquet(io.BytesIO(file.path.read_bytes()))
        except (pl.exceptions.ComputeError, pl.exceptions.PanicException):
            logger.error("%s is damaged, so the events in it are no longer kept.", file.path)
            file.path.unlink(missing_ok=True)
        else:
            raise  # the file is not at fault


def _parsed(path: Path) -> KeptFile | None:
    parts = path.stem.split("_")
    is_ours = path.suffix == ".parquet" and len(parts) == 3 and parts[0].isdecimal()
    return KeptFile(path, int(parts[0]) / 1000, parts[1]) if is_ours else None


def _file_name(kept_at: float, layout: str) -> str:
    return f"{math.ceil(kept_at * 1000):015}_{layout}_{new_name()}.parquet"


def _mergeable(sizes: dict[KeptFile, int], now: float, age: float | None, largest: float) -> Iterator[list[KeptFile]]:
    """Files of like size while their period lasts, so that an event is rewritten only a few times; then all of it."""
    period = age / FAN_IN if age else 86_400
    groups = defaultdict(list)
    for file, size in sizes.items():
        if size < min(largest / 4, SMALL_BYTES):
            over = file.kept_at // period < now // period
            groups[file.layout, file.kept_at // period, None if over else int(math.log(size + 1, FAN_IN))].append(file)
    for (_, _, rank), files in groups.items():
        run, total = [], 0
        for file in files:
            run.append(file)
            if (total := total + sizes[file]) >= largest * 0.75:
                yield run
                run, total = [], 0
        if len(run) >= (2 if rank is None else FAN_IN):
            yield run
