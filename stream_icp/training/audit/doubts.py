"""Audit history. What is left out is decided from the training rows; what is only said may rest on all rows."""

import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.durations import about, written
from stream_icp.features.decay import DAY
from stream_icp.inputs.files.columns import read_numbers
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import quoted
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Entities, Field, Schema
from stream_icp.models.arithmetic import Indices
from stream_icp.training.audit.beginnings import beginning
from stream_icp.training.audit.leaks import leak_in
from stream_icp.training.audit.thinning import thinning
from stream_icp.training.history.repeats import id_codes, share_of_shared_ids

_BEGINS_LATE = "begins too late in history"
_DATES_THE_LABEL = "a time that gives the label away"
_LARGE_SHARE, _TIMES_THE_USUAL = 0.05, 20
"""An entity with this share of the rows, and so many times the usual number, is hardly one customer."""
_SOME_IDS = 0.01


def unfit_columns(
    table: Table, fields: Iterable[Field], training: Indices, outlier: Mask, latest_beginning: int | None
) -> dict[str, str]:
    """Why some of these fields should be left out, by name.

    With times, the `training` rows are in order, and a column must have begun by the position `latest_beginning`.
    """
    unfit = {}
    for field in fields:
        at = table.find(field.name, "")
        if field.kind == "timestamp":
            gaps = np.isnan(read_numbers(table, at, field, table.options.missing, training))
            if gaps.any() and leak_in(gaps.astype(np.float64), outlier[training]):
                unfit[field.name] = _DATES_THE_LABEL
        if latest_beginning is not None and (beginning(table.columns[at], training) or 0) > latest_beginning:
            unfit.setdefault(field.name, _BEGINS_LATE)
    return unfit


@dataclass(frozen=True)
class Audit:
    """All of a table, also in a backtest: its rows as they were read, their labels, and which rows have one."""

    table: Table
    schema: Schema
    rows: Rows
    outlier: Mask
    judged: Mask
    times: Floats | None
    """NaN for a row without a plausible one."""

    def doubts(self) -> tuple[str, ...]:
        """The gravest first."""
        found = [*self._leaks(), *self._late_columns()]
        if (entities := self.schema.entities) and self.times is not None:
            found += [*self._slow_labels(entities, self.times), *self._shared_ids(entities), *self._crowd(entities)]
        return tuple(found)

    def _leaks(self) -> Iterator[str]:
        schema, outlier = self.schema, self.outlier[self.judged]
        roles = (schema.entities.time, schema.entities.entity, *schema.entities.watch) if schema.entities else ()
        columns = [*self.rows.numbers.T, *self.rows.categories.T]
        for field, values in zip((*schema.numeric, *schema.categorical), columns, strict=True):
            if field.name in roles or field.name in schema.dropped:
                continue
            if leak := leak_in(values[self.judged], outlier):
                yield (
                    f"Column {quoted(field.name)} alone nearly gives the label away: it marks {leak.frauds:.0%} of the "
                    f"frauds, and {leak.inliers:.1%} of the other rows. If it is filled in or changed after the "
                    "payment, as a final status is, a backtest means nothing and the model will catch little: give "
                    f"--ignore {shlex.quote(field.name)}. Keep it only if events have its value when screened."
                )
        for name in (name for name, reason in schema.dropped.items() if reason == _DATES_THE_LABEL):
            yield (
                f"Column {quoted(name)} gives the label away by which rows have a time in it, so it is left out. If it "
                f"says when each fraud was reported, give --label-time {shlex.quote(name)}, and otherwise --ignore it."
            )

    def _late_columns(self) -> Iterator[str]:
        table, schema, times = self.table, self.schema, self.times
        order = np.arange(len(table)) if times is None else np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
        fields = {field.name for field in schema.fields} - schema.dropped.keys()
        for name, column in zip(table.names, table.columns, strict=True):
            if name not in fields and schema.dropped.get(name) not in (_BEGINS_LATE, "empty", "constant"):
                continue
            if (first := beginning(column, order)) is None:
                continue
            if times is None and column[int(order[first // 2])] not in (None, ""):
                continue  # the file may only be sorted by this column
            start = f"Column {quoted(name)} begins {self._when(int(order[first]))}, after {first / len(order):.0%} of"
            if name in fields:
                yield (
                    f"{start} history's rows. Later events will all differ from those: cut them from history, or give "
                    f"--ignore {shlex.quote(name)}."
                )
            else:
                yield f"{start} history's rows, so it is left out. To use it, fit on a history that starts then."

    def _when(self, row: int) -> str:
        entities = self.schema.entities
        is_dated = entities and any(f.name == entities.time and f.kind == "timestamp" for f in self.schema.fields)
        if self.times is None or not is_dated:
            return f"at {self.table.place(row)}"
        return f"on {datetime.fromtimestamp(self.times[row], UTC):%Y-%m-%d}"

    def _slow_labels(self, entities: Entities, times: Floats) -> Iterator[str]:
        if entities.delays:  # label times tell the delays themselves
            return
        delay = entities.label_delay
        mature = np.flatnonzero(self.judged & (times <= np.nanmax(times) - delay))
        if thin := thinning(times[mature], self.outlier[mature]):
            stated = f"--label-delay {written(delay)} says" if delay else "the default --label-delay of 0 says"
            longer = written(float(np.ceil((thin.span + delay) / DAY)) * DAY)
            yield (
                f"Fraud thins out toward the end of history: its last {about(thin.span + delay)} have about "
                f"{thin.share:.0%} of the usual frauds. If labels are slower than {stated}, unreported fraud "
                f"calibrates and little will be flagged: give --label-time, or a --label-delay such as {longer}."
            )

    def _shared_ids(self, entities: Entities) -> Iterator[str]:
        table, id_field = self.table, self.schema.id_field
        if id_field is None:
            return
        share = share_of_shared_ids(table, id_field, entities.entity or entities.time)
        if entities.entity and entities.shared_ids:
            yield (
                f"The ids in {quoted(id_field)} are not unique: {share:.0%} of the rows share theirs with another "
                f"{quoted(entities.entity)}. Each label must therefore have both fields. One with only an id that fits "
                "several payments joins none."
            )
        elif entities.entity is None and share >= _SOME_IDS:
            yield (
                f"The ids in {quoted(id_field)} are not unique: {share:.0%} of the rows share theirs with a row of "
                "another time, so a label may join the wrong event. Give --id a column that is unique or, if they are "
                "unique for each card, give --entity."
            )

    def _crowd(self, entities: Entities) -> Iterator[str]:
        if (name := entities.entity) is None:
            return
        values = self.rows.categories[:, [field.name for field in self.schema.categorical].index(name)]
        named = np.flatnonzero(np.not_equal(values, np.array(None)))
        if not len(named):
            return
        codes = id_codes(self.table, name, named)
        counts = np.bincount(codes)
        share, usual = counts.max() / len(values), np.median(counts)
        if share >= _LARGE_SHARE and counts.max() >= max(50, _TIMES_THE_USUAL * usual):
            first = int(named[np.argmax(codes == counts.argmax())])
            yield (
                f"One value of {quoted(name)}, first at {self.table.place(first)}, has {share:.0%} of the rows, and "
                f"the usual one has {usual:,.0f}. If it stands for guests or for no card, they all share one profile: "
                f"give --missing {shlex.quote(f'{name}=VALUE')}."
            )


def ids_are_shared(table: Table, id_field: str | None, entity: str | None) -> bool:
    """Whether an event can be told only by its id and its entity together."""
    return id_field is not None and entity is not None and share_of_shared_ids(table, id_field, entity) >= _SOME_IDS
