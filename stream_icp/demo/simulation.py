"""Simulated transactions, with the truth beside each event."""

import csv
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

ID_FIELD = "id"
LABEL_FIELD = "is_fraud"
LABEL_TIME_FIELD = "reported_at"


class Transaction(NamedTuple):
    """An event as a producer would send it, and its kind of fraud (`None`: it is legitimate)."""

    event: dict[str, Any]
    pattern: StrEnum | None
    reported_at: str | None = None
    """When its chargeback comes, if delays are simulated."""

    @property
    def fraud(self) -> bool:
        return self.pattern is not None

    def labelled(self) -> dict[str, Any]:
        """The event with the label field added: a row of history, or a label message."""
        return {**self.event, LABEL_FIELD: int(self.fraud)}

    def chargeback(self) -> dict[str, Any]:
        """A label message that names only the transaction."""
        label = {ID_FIELD: self.event[ID_FIELD], LABEL_FIELD: int(self.fraud)}
        return label | {LABEL_TIME_FIELD: self.reported_at} if self.reported_at else label

    def as_known(self, moment: str) -> dict[str, Any]:
        """A row of a history that was exported at some moment, in which a fraud not yet reported looks legitimate."""
        reported = self.reported_at is not None and self.reported_at <= moment
        return {**self.event, LABEL_FIELD: int(reported), LABEL_TIME_FIELD: self.reported_at if reported else None}


def write_history(path: Path, transactions: Iterable[Transaction], exported_at: str | None = None) -> None:
    """Write labelled transactions as CSV: with every fraud, or with those known at some moment and their times."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for index, transaction in enumerate(transactions):
            row = transaction.as_known(exported_at) if exported_at else transaction.labelled()
            if index == 0:
                writer.writerow(row)
            writer.writerow(str(value).lower() if isinstance(value, bool) else value for value in row.values())
