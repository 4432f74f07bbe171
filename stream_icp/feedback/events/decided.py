"""A closed window on its way to the kept events."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.inputs.rows import Rows
from stream_icp.screening.settings import Priority
from stream_icp.screening.triage import Alert
from stream_icp.store.examples import Examples
from stream_icp.store.version import Version


class KeptSettings(msgspec.Struct, frozen=True, omit_defaults=True):
    """The settings that an event was screened with. It is a stored format: add attributes with defaults."""

    procedure: str
    alpha: float
    cases: float = 0.0
    budget: float | None = None
    priority: Priority = "suspicion"
    redact: tuple[str, ...] = ()


class WindowDecisions(NamedTuple):
    """What `report` and `explain` need of a window, beside its p-values and flags."""

    settings: KeptSettings
    partition: int
    offsets: Sequence[int]
    thresholds: NDArray[np.float64]
    expected_false_cases: float
    amounts: NDArray[np.float64] | None
    """`None` if the model has none, or they are redacted."""


class DecidedEvents(NamedTuple):
    """A closed window as the store wants it: column by column, with the version that scored it."""

    version: Version
    rows: Rows
    ids: Sequence[object]
    times: NDArray[np.float64] | None
    keys: NDArray[np.uint64] | None
    p_values: NDArray[np.float64]
    flagged: NDArray[np.bool_]
    opened: float
    alerts: Sequence[Alert] = ()
    """Under `online`, one for each flag."""
    decisions: WindowDecisions | None = None
    """Only events that are kept need them."""

    def take(self, chosen: NDArray[np.intp]) -> "DecidedEvents":
        """Some of the events, without alerts and decisions."""
        times = None if self.times is None else self.times[chosen]
        keys = None if self.keys is None else self.keys[chosen]
        columns = self.rows.take(chosen), [self.ids[at] for at in chosen.tolist()], times, keys
        return DecidedEvents(self.version, *columns, self.p_values[chosen], self.flagged[chosen], self.opened)

    def examples(self) -> Examples:
        examples = Examples.of(self.rows, np.zeros(len(self.rows), np.bool_), self.ids, self.times, self.keys)
        return examples.identified(self.version.pipeline.schema)

    def case_numbers(self) -> list[int]:
        """For each flag, a number that the flags of its case share. Unlike the case's name, it holds no id to erase.

        Each run on a file counts its offsets from 0, so the entity, or else the moment, tells their cases apart.
        """
        assert self.decisions is not None
        settings, partition, offsets, *_ = self.decisions
        numbers = []
        for index, row in enumerate(np.flatnonzero(self.flagged).tolist()):
            entity = self.keys.item(row, 0) if self.alerts and settings.cases and self.keys is not None else 0
            case = (entity, self.alerts[index].case.offset) if entity else (self.opened, offsets[row])
            numbers.append(int.from_bytes(hashlib.blake2b(f"{partition} {case}".encode(), digest_size=8).digest()))
        return numbers
