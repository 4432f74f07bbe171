"""What outlives kept events: their weekly totals, and hashes that tell an expired id from an unknown one."""

import hashlib
import io
import logging
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.errors import StoreError
from stream_icp.feedback.events.files import KeptFile, save_frame
from stream_icp.feedback.results.kept import KeptOutcomes
from stream_icp.feedback.results.labels import read_labels
from stream_icp.feedback.results.totals import WEEK, WEEK_OF, add_up, added
from stream_icp.feedback.store import Store
from stream_icp.store.disk import FILE_MODE, listed, make_folder, replace_file

logger = logging.getLogger(__name__)

_LATER_BYTES = 100e6
"""So much of the files after an expired one is searched for copies of its events."""
_IDS_SHARE = 0.05
"""Of `max_kept_megabytes`, for the hashes of expired ids."""
_SMALL_BYTES = 1 << 20
_INCOMPLETE = "incomplete"


def read_expired(store: Store) -> tuple[pl.DataFrame, set[str]]:
    """The totals of the expired events, and the files that were counted last, which a crash may have left."""
    try:
        stored = pl.read_parquet(io.BytesIO(store.totals.read_bytes()))
    except FileNotFoundError:
        return added([]), set()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise StoreError(f"{store.totals} is damaged. Restore it, or delete it and lose the expired weeks.") from None
    return stored.drop_nulls("week").drop("file"), set(stored["file"].drop_nulls())


def count_expired(store: Store, going: list[KeptFile], now: float, label_delay: float, most_bytes: float) -> None:
    """Add files to the totals just before they are deleted. Hold the pool's lock.

    A failure only loses their figures, since deleting them may be all that frees a full disk.
    """
    try:
        totals, counted = read_expired(store)
        if not (new := [file for file in going if file.path.name not in counted]):
            return
        # A case may go on, and be confirmed, in the files that follow.
        soon_after = max(file.kept_at for file in going) + WEEK
        later = [file for file in store.kept.files() if file not in going and file.kept_at <= soon_after]
        sizes = np.cumsum([0, *(file.path.stat().st_size for file in later)])
        newest = len(new) - 1 + min(int(sizes.searchsorted(_LATER_BYTES)), len(later))
        schema, labels = store.active().manifest().schema, read_labels(store.labels)
        outcomes = KeptOutcomes(schema, new + later, labels, partial(uncounted, store, totals))
        for chunk in outcomes.chunks(newest=newest):
            chunk = chunk.filter(pl.col("file") < len(new))
            is_early = pl.col("kept_at") > now - label_delay
            early = add_up(chunk.filter(is_early)).with_columns(expired_early="events")
            totals = added([totals, early, add_up(chunk.filter(~is_early))])
            _remember(store, chunk["name"].drop_nulls(), _IDS_SHARE * most_bytes)
        names = pl.DataFrame({"file": [file.path.name for file in going]})
        save_frame(pl.concat([totals, names], how="diagonal"), store.totals, tightly=True)
    except Exception as error:  # its text might quote an event
        cause = error if isinstance(error, StoreError | OSError) else type(error).__name__
        logger.error("Events expire without being added to the weekly totals. Cause: %s", cause)
        with suppress(OSError):
            (make_folder(store.expired_ids) / _INCOMPLETE).touch(FILE_MODE)


def uncounted(store: Store, totals: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
    """The events but those that were screened again: their id has expired, and their time is within the `totals`."""
    spans = totals.group_by("week").agg(pl.col("first").min(), pl.col("last").max())
    within = events.select("name", "event_time", week=WEEK_OF).with_row_index("at").join(spans, on="week")
    within = within.filter(pl.col("event_time").is_between("first", "last"), pl.col("name").is_not_null())
    copies = within["at"].filter(pl.Series(_remembered(store, within["name"])))
    return events.filter(~pl.int_range(pl.len()).is_in(copies.cast(pl.Int64).implode())) if len(copies) else events


def has_expired(store: Store, name: str) -> bool | None:
    """Whether an event with this key has expired, or `None` if some went without a trace and it may be among them."""
    if _remembered(store, [name]).any():
        return True
    is_whole = store.expired_ids.exists() and not (store.expired_ids / _INCOMPLETE).exists()
    return False if is_whole or not store.kept.some_expired else None


def forget_expired(store: Store, names: Collection[str]) -> set[str]:
    """Erase the hashes of some keys, and return those that had one. Hold the pool's lock."""
    names, found = list(names), set()
    wanted = _hashes(names)
    for path in _parts(store):
        if (present := np.isin(wanted, hashes := np.load(path))).any():
            found |= {names[at] for at in np.flatnonzero(present)}
            _save(path, hashes[~np.isin(hashes, wanted)])
    return found


def _remembered(store: Store, names: Iterable[str]) -> NDArray[np.bool_]:
    found = np.zeros(len(wanted := _hashes(names)), np.bool_)
    for path in _parts(store) if len(wanted) else ():
        with suppress(FileNotFoundError):
            hashes = np.load(path, mmap_mode="r")
            found |= hashes.searchsorted(wanted, "right") > hashes.searchsorted(wanted)
    return found


def _remember(store: Store, names: pl.Series, most_bytes: float) -> None:
    """The hashes are in numbered files, each sorted. The newest grows while it is small, and the oldest go for room."""
    is_whole = store.expired_ids.exists() or not store.kept.some_expired
    folder, parts = make_folder(store.expired_ids), _parts(store)
    hashes, number = _hashes(names), int(parts[-1].stem) if parts else 0
    if parts and parts[-1].stat().st_size < min(_SMALL_BYTES, most_bytes / 4):
        hashes = np.append(np.load(parts[-1]), hashes)
    else:
        number += 1
    _save(folder / f"{number:09}.npy", np.sort(hashes))
    total = 0
    for path in reversed(_parts(store)):
        if (total := total + path.stat().st_size) > most_bytes:
            is_whole = False
            path.unlink()
    if not is_whole:
        (folder / _INCOMPLETE).touch(FILE_MODE)


def _parts(store: Store) -> list[Path]:
    return [path for path in listed(store.expired_ids) if path.suffix == ".npy" and path.stem.isdecimal()]


def _hashes(names: Iterable[str]) -> NDArray[np.uint64]:
    """They are stored, so they must never change."""
    digests = (hashlib.blake2b(name.encode(errors="replace"), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8")


def _save(path: Path, hashes: NDArray[np.uint64]) -> None:
    np.save(content := io.BytesIO(), hashes)
    replace_file(path, content.getvalue())
