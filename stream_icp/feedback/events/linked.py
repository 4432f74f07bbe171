"""Read kept events at leisure, while the leader goes on merging and deleting their files."""

import copy
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from stream_icp.feedback.events.files import KeptEvents
from stream_icp.feedback.store import Store
from stream_icp.store.disk import FILE_MODE, make_folder, new_name

_IN_USE = "in-use.lock"


@contextmanager
def unchanging(store: Store) -> Iterator[Store]:
    """The store, with the kept events, the sample and the totals of expired events as they are now.

    Their files are linked into a folder of this reader's own, so labels wait for the pool's lock only for that long.
    A file system without hard links keeps the lock instead.
    """
    if not (store.has_traffic() or store.totals.exists()):  # a reader who is another user must not make the lock
        yield store
        return
    folder, view = store.path / f"reading-{new_name()}", copy.copy(store)
    with ExitStack() as reader, ExitStack() as lock:
        with suppress(OSError):  # a read-only store has no room for the lock, and no writer
            lock.enter_context(store.labels.locked())
        try:
            _remove_abandoned(store)
            reader.callback(shutil.rmtree, make_folder(folder), ignore_errors=True)
            reader.enter_context(FileLock(folder / _IN_USE, mode=FILE_MODE))
            view.kept, view.sample = (_linked(each, folder) for each in (store.kept, store.sample))
            view.totals = folder / store.totals.name
            if store.totals.exists():
                view.totals.hardlink_to(store.totals)
        except OSError:
            view = store
        else:
            lock.close()
        yield view


def _remove_abandoned(store: Store) -> None:
    """A reader that is killed leaves its folder, and with it events that have since expired or been erased."""
    for folder in [*store.path.glob("reading"), *store.path.glob(f"reading-{'[0-9]' * 20}-*")]:
        with suppress(OSError):  # which includes the timeout, for a reader that is at work
            FileLock(folder / _IN_USE, mode=FILE_MODE).acquire(timeout=0).lock.release()
            shutil.rmtree(folder)


def _linked(kept: KeptEvents, parent: Path) -> KeptEvents:
    linked = KeptEvents(make_folder(parent / kept.folder.name))
    for new, folder in ((False, linked.folder), (True, make_folder(linked.new))):
        for file in kept.files(new):
            (folder / file.path.name).hardlink_to(file.path)
    return linked
