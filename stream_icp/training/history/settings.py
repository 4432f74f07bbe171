"""The settings that say what the columns of history are."""

from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel

from stream_icp.durations import Duration
from stream_icp.errors import InputError
from stream_icp.inputs.names import quoted
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.settings import Words
from stream_icp.training.history.roles import Roles

if TYPE_CHECKING:
    from stream_icp.inputs.files.table import Table


class HistorySettings(BaseModel):
    """Shared by `fit`, `evaluate` and `Screener.fit`."""

    label: str | None = None
    id: str | None = None
    ignore: Words = ()
    time: str | tuple[str, ...] | None = None
    entity: str | tuple[str, ...] | None = None
    amount: str | None = None
    watch: Words = ()
    label_time: str | None = None
    time_format: str | None = None
    label_delay: Duration | None = None
    blank_label: Literal["skip", "inlier"] | None = None

    @property
    def time_column(self) -> str | None:
        """The column that holds each event's time, or its date."""
        return next(iter(self._times), None)

    @property
    def clock_column(self) -> str | None:
        """The column that holds the time of day, if --time was given twice."""
        return next(iter(self._times[1:]), None)

    @property
    def columns(self) -> list[str]:
        """The columns that were named, which show what part of a file is meant."""
        single = (self.label, self.id, self.amount, self.label_time)
        return [*filter(None, single), *self._times, *_listed(self.entity), *self.watch]

    def read(self, history: str, options: ReadOptions) -> "Table":
        from stream_icp.inputs.files.loading import read_table  # polars is slow to import

        return self.meant(read_table(history, options, self.columns, self.clock_column, self.ignore))

    def meant(self, table: "Table") -> "Table":
        """A table of history as it is to be learned from."""
        from stream_icp.inputs.files.meaning import with_updated_labels, without_skipped

        labelling = list(filter(None, (self.label, self.label_time)))
        naming = list(filter(None, (self.id, *self._times, *_listed(self.entity), self.amount)))
        return without_skipped(with_updated_labels(table, labelling, naming), table.options.skip)

    @property
    def _times(self) -> tuple[str, ...]:
        if len(times := _listed(self.time)) > 2:
            raise InputError(f"--time names one column, or a date and a time of day, and was given {len(times)}.")
        return times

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
        if time is None and (given or self.time_format):
            raise InputError(
                f"--{given[0] if given else 'time-format'} needs --time, the column that holds each event's time."
            )
        if time is None or not (given or time_alone):
            return None
        if len(entities := _listed(self.entity)) > 1:
            raise InputError(
                f"--entity names one column, and was given {' and '.join(map(quoted, entities))}. If they name a card "
                "only together, join them into one column in history and in events. To count frauds on another "
                "column, give it to --watch."
            )
        return Roles(
            time=time,
            entity=next(iter(entities), None),
            amount=self.amount,
            watch=self.watch,
            label_time=self.label_time,
            label_delay=self.label_delay,
        )


def _listed(columns: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else tuple(dict.fromkeys(columns or ()))
