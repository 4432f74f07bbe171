"""The settings that say what the columns of history are."""

from typing import Literal

from pydantic import BaseModel

from stream_icp.cli.words import Words
from stream_icp.durations import Duration
from stream_icp.errors import InputError
from stream_icp.training.history.roles import Roles


class HistorySettings(BaseModel):
    """Shared by `fit` and `evaluate`."""

    label: str | None = None
    id: str | None = None
    ignore: Words = ()
    time: str | tuple[str, ...] | None = None
    entity: str | tuple[str, ...] | None = None
    amount: str | None = None
    watch: Words = ()
    label_time: str | None = None
    label_delay: Duration | None = None
    blank_label: Literal["skip", "inlier"] | None = None

    @property
    def time_column(self) -> str | None:
        """The column that holds each event's time."""
        return _one_column("time", self.time)

    def roles(self, *, time_alone: bool) -> Roles | None:
        """How to fit in time order, if asked to. `time` by itself may be meant for `evaluate` only."""
        needing = {
            "entity": self.entity,
            "watch": self.watch or None,
            "amount": self.amount,
            "label-time": self.label_time,
            "label-delay": self.label_delay,
        }
        given = [name for name, value in needing.items() if value is not None]
        time = self.time_column
        if time is None and given:
            raise InputError(f"--{given[0]} needs --time, the column that holds each event's time.")
        if time is None or not (given or time_alone):
            return None
        return Roles(
            time=time,
            entity=_one_column("entity", self.entity),
            amount=self.amount,
            watch=self.watch,
            label_time=self.label_time,
            label_delay=self.label_delay,
        )


def _one_column(flag: str, columns: str | tuple[str, ...] | None) -> str | None:
    if columns is None or isinstance(columns, str):
        return columns
    if len(columns) != 1:
        raise InputError(f"--{flag} names one column, and was given {len(columns)}.")
    return columns[0]
