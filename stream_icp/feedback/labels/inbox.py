"""Labels and flags on their way to the pool. Any worker adds a file; whoever has the pool open takes them."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from stream_icp.feedback.labels.pool import Label
from stream_icp.feedback.labels.statements import TimedLabel
from stream_icp.feedback.verdicts import FlagContext, RaisedFlag
from stream_icp.store.disk import listed, make_folder, new_name, replace_file

logger = logging.getLogger(__name__)


class Delivery(msgspec.Struct, frozen=True, omit_defaults=True):
    """The content of one file, as MessagePack. An older leader can read more attributes here, but not longer items."""

    received: float = 0.0
    labels: list[Label] = []
    flags: list[RaisedFlag] = []
    label_times: list[float | None] = []
    """When each label became known, if that counts."""
    flag_contexts: list[FlagContext] = []
    joined_cases: dict[int, str] = {}
    """By the index of each flag that joined a case, the key of that case's first flag."""
    case_labels: list[int] = []
    """The indices of the labels that name a case."""
    undated: list[int] = []
    """The indices of the labels that gave no time, and have the stream's."""
    offsets: dict[int, int] = {}
    """For a partition of the labels' topic, the offset after these labels."""

    @property
    def timed_labels(self) -> list[TimedLabel]:
        pairs, undated = zip(self.labels, self.label_times or [None] * len(self.labels), strict=True), set(self.undated)
        return [TimedLabel(label, time, index in undated) for index, (label, time) in enumerate(pairs)]


class Inbox:
    """A folder of deliveries, so that workers can store labels without waiting for the pool. Names sort by arrival."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, delivery: Delivery) -> None:
        """Store a delivery durably."""
        replace_file(make_folder(self.folder) / f"{new_name()}.msgpack", msgspec.msgpack.encode(delivery))

    def files(self) -> list[Path]:
        """The deliveries, oldest first."""
        return [path for path in listed(self.folder) if path.suffix == ".msgpack"]

    def waiting(self) -> Iterator[Delivery]:
        """The deliveries, oldest first. It needs no lock, and changes nothing."""
        for path in self.files():
            with suppress(FileNotFoundError, msgspec.DecodeError):
                yield msgspec.msgpack.decode(path.read_bytes(), type=Delivery)

    def labels_waiting(self) -> int:
        return sum(len(delivery.labels) for delivery in self.waiting())

    def read(self, path: Path) -> Delivery:
        """One delivery. A damaged one is set aside, so that it does not hold up the rest."""
        try:
            return msgspec.msgpack.decode(path.read_bytes(), type=Delivery)
        except msgspec.DecodeError:
            logger.error("%s is damaged, and the labels in it are lost.", path.rename(path.with_suffix(".damaged")))
            return Delivery()
