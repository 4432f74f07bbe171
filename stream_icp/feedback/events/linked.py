"""Read kept events at leisure, while the leader goes on merging and deleting their files."""

import copy
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from stream_icp.feedback.events.files import KeptEvents
from stream_icp.feedback.store import Store
from stream_icp.store.disk import make_folder


@contextmanager
def unchanging(store: Store) -> Iterator[Store]:
    """The store, with the kept events and the sample as they are now. It waits for any refit.

    Their files are linked into another folder, so labels wait for the pool's lock only for that long. A file system
    without hard links keeps the lock instead.
    """
    folder, view = store.path / "reading", copy.copy(store)
    with store.making(), ExitStack() as lock:
        shutil.rmtree(folder, ignore_errors=True)  # a killed refit leaves it
        lock.enter_context(store.labels.locked())
        try:
            view.kept, view.sample = (_linked(each, make_folder(folder)) for each in (store.kept, store.sample))
        except OSError:
            view = store
        else:
            lock.close()
        try:
            yield view
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _linked(kept: KeptEvents, parent: Path) -> KeptEvents:
    linked = KeptEvents(make_folder(parent / kept.folder.name))
    for new, folder in ((False, linked.folder), (True, make_folder(linked.new))):
        for file in kept.files(new):
            (folder / file.path.name).hardlink_to(file.path)
    return linked
