"""A directory of immutable numbered versions, and an atomically replaced pointer to the active one."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

import msgspec
from filelock import FileLock, Timeout

from stream_icp.errors import InputError, StoreError
from stream_icp.store.disk import FILE_MODE, listed, make_folder, replace_file, sync
from stream_icp.store.fitted import Fitted
from stream_icp.store.manifest import MadeBy
from stream_icp.store.pins import Pins
from stream_icp.store.version import Version, VersionFolder

KEPT_VERSIONS = 10
_A_LOOK, _MOST_FOR_A_LOOK = "a look", 5


class Pointer(msgspec.Struct, frozen=True, omit_defaults=True):
    """The content of active.json."""

    version: int
    labels_through: int
    """Changes to the label pool up to this number start no refit: they were learned, or set aside by a rollback."""
    held_refit: int | None = None
    """A refit of this version that waits for approval, by `hold_refits` or by the gate."""
    held_through: int = 0
    """The last change to the pool that `held_refit` has learned."""
    held_recalibration: int | None = None
    """A recalibration that the gate has held."""
    held_fit: int | None = None
    """A challenger, from `fit --hold`. It outlives refits and recalibrations."""
    rolled_back_at: float | None = None
    """When an operator went back to this version. Workers make no other for one refit interval."""

    @property
    def held(self) -> list[int]:
        """The versions that wait for `models --activate`, oldest first."""
        return sorted(filter(None, (self.held_refit, self.held_recalibration, self.held_fit)))


class SupersededError(StoreError):
    """The operator chose a version while another was being made."""


class VersionStore:
    """The versions in a store's folder, so that all workers serve the same model and an operator can go back.

    Reading takes no lock. Making a version takes a long one, and moving the pointer a short one.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pins = Pins(path / "pins")
        self._versions = path / "versions"
        self._retired = path / "retired"
        self._making = FileLock(path / "making.lock", mode=FILE_MODE)
        self._pointing = FileLock(path / "active.lock", mode=FILE_MODE)

    def numbers(self) -> list[int]:
        """The stored versions, oldest first."""
        return sorted(int(folder.name) for folder in self._versions.glob("*") if folder.name.isdecimal())

    def folder(self, number: int) -> VersionFolder:
        """The place of a version, whether or not it exists."""
        return VersionFolder(self._versions / f"{number:06}", f"Version {number} of the store {self.path}")

    def retired(self) -> dict[int, VersionFolder]:
        """What is left of the versions that were pruned while events that they had scored were still kept."""
        folders = {int(path.name): path for path in listed(self._retired) if path.name.isdecimal()}
        name = f"of the store {self.path}"
        return {
            number: VersionFolder(path, f"Version {number} {name}", retired=True) for number, path in folders.items()
        }

    def scored_by(self, number: int) -> VersionFolder:
        """The place of a version that scored some kept event, retired or not."""
        return self.retired().get(number) or self.folder(number)

    def number_of(self, named: str, flag: str, latest: int | None = None) -> int:
        """The stored version that a user has named, by its number or as `latest`, which by default is the newest."""
        if named != "latest" and not named.isdecimal():
            raise InputError(f"{flag} takes a version's number or `latest`, not {named!r}.")
        return self._stored((latest or self.numbers()[-1]) if named == "latest" else int(named))

    def newest_but(self, challenger: int | None) -> int:
        """The version that lifts a rollback. A challenger has never served, so it is not that one."""
        return max(number for number in self.numbers() if number != challenger)

    def require(self) -> None:
        """Refuse a path that holds no version."""
        if not self.numbers():
            list(self.path.iterdir() if self.path.is_dir() else ())  # an unreadable folder says so here
            raise StoreError(f"There is no model in {self.path}. Make one with `stream-icp fit`.")

    def require_writable(self) -> None:
        """Refuse a path that this user should not write a store to, before a long fit rather than after it."""
        nearest = next(place for place in (self.path, *self.path.absolute().parents) if place.exists())
        if not nearest.is_dir():
            raise StoreError(f"The store {self.path} must be a folder, and {nearest} is a file.")
        if not os.access(nearest, os.W_OK):
            raise StoreError(f"Cannot write the store {self.path}: there is no permission to write in {nearest}.")
        if self._versions.is_dir():
            writer, owner = _new_files_owner(self._versions), self._versions.stat().st_uid
            if writer != owner:
                raise StoreError(
                    f"The store {self.path} belongs to user {owner}, whose workers could not read what user {writer} "
                    f"writes. Run this command as user {owner}."
                )

    def pointer(self) -> Pointer:
        """Read which version is active."""
        try:
            return msgspec.json.decode((self.path / "active.json").read_bytes(), type=Pointer)
        except (FileNotFoundError, NotADirectoryError, msgspec.DecodeError) as error:
            self.require()
            raise StoreError(
                f"{self.path / 'active.json'} is missing or damaged. Mend it with `stream-icp models --activate N`."
            ) from error

    def active(self) -> VersionFolder:
        """The place of the active version."""
        return self.folder(self.pointer().version)

    def latest_label(self) -> int:
        """The number of the latest change to the labels. A store of versions alone has none."""
        return 0

    def versions_of_kept_events(self) -> set[int]:
        """A store of versions alone keeps no events."""
        return set()

    def load(self, number: int | None = None) -> Version:
        """Load a version, by default the active one, or raise a `StoreError` that names it."""
        return (self.active() if number is None else self.folder(number)).load()

    def activate(self, number: int) -> None:
        """Serve a stored version. The labels so far start no refit."""
        self.require()
        self.require_writable()
        with self._pointing:
            self.load(self._stored(number))
            old = Pointer(number, 0)
            with suppress(StoreError):  # activation is how a damaged pointer is mended
                old = self.pointer()
            if number in old.held:  # an approval sets no label aside
                through = old.held_through if number == old.held_refit else self._learned(number, old)
                pointer = Pointer(number, through, held_fit=None if number == old.held_fit else old.held_fit)
            elif number == old.version and old.held == [old.held_fit]:  # nor does turning a challenger down
                pointer = msgspec.structs.replace(old, held_fit=None)
            else:
                rolled_back_at = None if number == self.newest_but(old.held_fit) else time.time()
                pointer = Pointer(number, self.latest_label(), held_fit=old.held_fit, rolled_back_at=rolled_back_at)
            self._point(pointer)
            self.pins.release_others(_A_LOOK)

    def go_back(self, moment: float) -> int | None:
        """Serve what the active version derived from at a moment, and have the next refit learn all labels anew.

        If that is pruned, an older one that was kept for a look stands in. Return the number, or `None` if there is no
        such version: the active one then stays.
        """
        with self._pointing:
            old, stored = self.pointer(), self.numbers()
            number = old.version
            while number in stored and (made := self.folder(number).manifest()).parent and made.created >= moment:
                number = made.parent
            if number not in stored:
                kept = (self.folder(each).manifest() for each in self.kept_for_a_look() if each in stored)
                alike = [each.version for each in kept if each.created < moment and each.schema == made.schema]
                number = max(alike, default=0)
            if number:
                self.load(number)
            paused_at = old.rolled_back_at if number in (0, old.version) else None
            self._point(Pointer(number or old.version, 0, held_fit=old.held_fit, rolled_back_at=paused_at))
            self.pins.release_others(_A_LOOK, *(each for each in self.kept_for_a_look() if each < number))
            return number or None

    def keep_for_a_look(self, number: int) -> None:
        """Keep a version until a person activates any. Of many such, the first few and the latest stay."""
        earliest = self.kept_for_a_look()[: _MOST_FOR_A_LOOK - 1]
        self.pins.add(_A_LOOK, number)
        self.pins.release_others(_A_LOOK, number, *earliest)

    def kept_for_a_look(self) -> list[int]:
        """The versions from before drift refits and surges of labels that no person has looked at, oldest first."""
        return sorted(self.pins.versions(_A_LOOK))

    @contextmanager
    def making(self) -> Iterator[None]:
        """Be the only process that makes a version, waiting for any other. It may be nested."""
        self.require_writable()
        make_folder(self.path)
        with self._making:
            yield

    def pointing(self) -> AbstractContextManager[object]:
        """The short lock, under which the pointer moves."""
        return self._pointing

    def is_making(self) -> bool:
        """Whether another process is making a version now."""
        try:
            with self._making.acquire(timeout=0):
                return False
        except OSError as error:  # also raised for a store that cannot be written
            return isinstance(error, Timeout)

    def publish(
        self,
        fitted: Fitted,
        made_by: MadeBy = "fit",
        basis: Pointer | None = None,
        labels_through: int | None = None,
        hold: bool = False,
    ) -> int:
        """Add a version and activate it, or `hold` it. One that derives from `basis` is dropped if that has moved."""
        with self.making():
            number = max(self.numbers(), default=0) + 1
            draft = make_folder(self._versions) / "draft"
            shutil.rmtree(draft, ignore_errors=True)
            parent = self.folder(basis.version) if basis else None
            try:
                VersionFolder(make_folder(draft), "The new version").write(fitted, number, made_by, parent)
                scored = self.versions_of_kept_events() if len(self.numbers()) >= KEPT_VERSIONS else set()
                with self._pointing:
                    if basis and self.pointer() != basis:
                        raise SupersededError(
                            f"A version was activated during the {made_by}, so its result is dropped."
                        )
                    through = self.latest_label() if labels_through is None else labels_through
                    draft.rename(self.folder(number).path)
                    sync(self._versions)
                    before = basis or (self.pointer() if hold else None)
                    self._point(_next_pointer(before, number, made_by, through, hold))
                    self._prune(draft, before, scored)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
            return number

    def _stored(self, number: int) -> int:
        if number not in self.numbers():
            raise StoreError(f"The store {self.path} has no version {number}; it has {str(self.numbers())[1:-1]}.")
        return number

    def _learned(self, number: int, pointer: Pointer) -> int:
        """A held fit lacks the pool's labels, and a held recalibration those of later refits, so a refit is due."""
        return pointer.labels_through if self.folder(number).manifest().parent == pointer.version else 0

    def _point(self, pointer: Pointer) -> None:
        replace_file(self.path / "active.json", msgspec.json.encode(pointer) + b"\n")

    def _prune(self, bin_: Path, basis: Pointer | None, scored: set[int]) -> None:
        """Retire old versions, and remove those that `scored` no kept event. None is ever seen half gone."""
        needed = self.pins.versions() | ({basis.version, *basis.held} if basis else set())
        for number in self.numbers()[:-KEPT_VERSIONS]:
            if number not in needed:
                folder = self.folder(number).path
                folder.rename(make_folder(self._retired) / folder.name)
        for number, retired in self.retired().items():
            if number in scored:
                retired.remove_spare_files()
            else:
                shutil.rmtree(retired.path.rename(bin_))


def _next_pointer(basis: Pointer | None, number: int, made_by: MadeBy, through: int, hold: bool) -> Pointer:
    """A held recalibration outlives refits. A held refit ends with its calibration set, and is then made again."""
    if basis and hold and made_by == "refit":
        return msgspec.structs.replace(basis, held_refit=number, held_through=through)
    if basis and hold and made_by == "fit":
        return msgspec.structs.replace(basis, held_fit=number)
    if basis and hold:
        return msgspec.structs.replace(basis, held_recalibration=number)
    held_recalibration = basis.held_recalibration if basis and made_by == "refit" else None
    return Pointer(number, through, held_recalibration=held_recalibration, held_fit=basis.held_fit if basis else None)


def _new_files_owner(folder: Path) -> int:
    """Not always this process's user, since some file systems translate it."""
    with TemporaryFile(dir=folder) as probe:
        return os.fstat(probe.fileno()).st_uid
