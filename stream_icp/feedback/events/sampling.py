"""Random samples of the kept events: one half of them may calibrate, and the other half may train."""

import math
import zlib
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_icp.features.derived import has_entity_features
from stream_icp.feedback.events.columns import FEATURE, no_events, scans, to_examples
from stream_icp.feedback.events.files import KeptEvents, KeptFile, readable
from stream_icp.feedback.events.stream_time import KeptTime
from stream_icp.feedback.store import Store
from stream_icp.inputs.schema import Schema
from stream_icp.store.examples import Examples

_DAY, _WEEK = 86_400, 7 * 86_400
_MOST_OF_LAST_FILES = 40_000
_MOST_FILES = 256
"""Of more files, so many are read, evenly spread over time."""
_ODD_MULTIPLIER = np.uint32(0x9E3779B1)
Use = Literal["train", "calibrate"]


class Drawn(NamedTuple):
    """Kept events in time order. A moment is an event's own time, or without one the time at which it was kept."""

    events: Examples
    moments: NDArray[np.float64]
    flagged: NDArray[np.bool_]

    def take(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Drawn":
        return Drawn(self.events.take(chosen), self.moments[chosen], self.flagged[chosen])


def is_reserved(names: Sequence[str]) -> NDArray[np.bool_]:
    """Which events, by id, may calibrate and never train as inliers. It must never change.

    The choice is made up front and sees nothing of an event but its name. So no later sample overlaps the rows that
    trained, and none is left out of calibration for having looked odd.
    """
    checksums = np.fromiter((zlib.crc32(name.encode(errors="replace")) for name in names), np.uint32, len(names))
    return checksums * _ODD_MULTIPLIER >= 1 << 31


class Sampler:
    """Draws samples from the events that a store keeps, which must be an `unchanging` one.

    It leaves out those of a broken feed, those that were discarded, and those dated far in the future.
    An event's lot is a hash. So one that was kept twice is drawn once, and a second draw after a review finds the
    reviewed events again. It holds one file and the sample in memory.
    """

    def __init__(self, store: Store, kept: KeptEvents, schema: Schema, seed: int) -> None:
        self._store, self._kept, self._schema, self._seed = store, kept, schema, seed
        self._moment = pl.col("time" if schema.entities else "kept_at")
        self._time = KeptTime.of(schema, kept.files()) if schema.entities else KeptTime()

    def mature(self, size: int, delay: float, now: float) -> Drawn:
        """Reserved events whose labels have had time to come."""
        old_enough = pl.col("kept_at") <= now - delay if delay else pl.lit(value=True)
        if self._schema.entities and delay:
            old_enough |= pl.col("time") <= self._time.now - delay
        return self._draw(size, "calibrate", old_enough)

    def traffic(self, size: int) -> Drawn:
        """Events that may train, from all the time for which events are kept."""
        return self._draw(size, "train", pl.lit(value=True))

    def latest_week(self, size: int, age: float) -> Drawn:
        """Events that may train, from the week that ended `age` ago. The model must have times."""
        end = self._time.now - age
        return self._draw(size, "train", self._moment.is_between(end - _WEEK, end))

    def newest(self, latest: int, of_the_day: int) -> Drawn:
        """Events that may train: the very latest, which show a change at once, and others that show the day's cycle."""
        files = sorted(self._kept.files(), key=lambda file: file.path.name, reverse=True)
        counted, older_files = 0, -math.inf
        for file, scan in scans(self._schema, files):
            if counted >= 2 * latest and file.kept_at < files[0].kept_at:
                older_files = file.kept_at
                break
            with readable(file):
                counted += scan.select(pl.len()).collect().item()
        last = self._draw(_MOST_OF_LAST_FILES, "train", pl.lit(value=True), older_files)
        last = last.take(np.arange(len(last.moments))[-latest:])
        if not len(last.moments):
            return last
        end = self._time.now if self._schema.entities else last.moments[-1]
        earlier = (self._moment >= end - _DAY) & (self._moment < last.moments[0])
        day = self._draw(of_the_day, "train", earlier, files[0].kept_at - _DAY)
        return Drawn(
            day.events + last.events, np.append(day.moments, last.moments), np.append(day.flagged, last.flagged)
        )

    def _draw(self, size: int, use: Use, where: pl.Expr, since: float = -math.inf) -> Drawn:
        files = [file for file in self._kept.files() if file.kept_at > since]
        where &= self._moment <= self._time.limit
        frame = self._lowest_lots(files[:: math.ceil(len(files) / _MOST_FILES) or 1], 5 * size // 2, where, use)
        usable = self._store.is_sound(frame.select(self._moment).to_series().to_numpy(), frame["kept_at"].to_numpy())
        if self._kept is self._store.kept:  # the stand-in sample never calibrates
            usable &= is_reserved(frame["name"].to_list()) == (use == "calibrate")
        frame = frame.filter(usable).bottom_k(size, by="lot").sort(self._moment, "place")
        moments = frame.select(self._moment).to_series().to_numpy()
        return Drawn(to_examples(self._schema, frame), moments, frame["flagged"].to_numpy())

    def _lowest_lots(self, files: list[KeptFile], size: int, where: pl.Expr, use: Use) -> pl.DataFrame:
        # Equal events without an id may be different events, so each is named by its place in its window.
        place_in_window = pl.format("{}/{}", "kept_at", pl.int_range(pl.len()).over("kept_at"))
        name = pl.when(pl.col("id") != "").then("id").otherwise(pl.col("mark").fill_null(place_in_window))
        nameless = (pl.col("id") == "") & pl.col("mark").is_null()
        content = pl.col("time") if has_entity_features(self._schema) else pl.selectors.starts_with(FEATURE)
        lot = pl.struct("id", "mark", pl.when(nameless).then("place").alias("copy"), content).hash(self._seed)

        def with_lots(frame: pl.DataFrame, first: int) -> pl.DataFrame:
            frame = frame.with_columns(name=name, place=pl.int_range(pl.len(), dtype=pl.Int64) + first)
            return frame.filter(where & self._moment.is_not_nan()).with_columns(lot=lot)

        def lowest(parts: list[pl.DataFrame]) -> pl.DataFrame:
            return pl.concat(parts).unique("lot", keep="first").bottom_k(size, by="lot")

        parts, read = [with_lots(no_events(self._schema), 0)], 0
        for file, scan in scans(self._schema, files, whole=use == "calibrate"):  # which needs rows as they are scored
            with readable(file):
                frame = scan.collect()
                parts.append(with_lots(frame, read))
                read += len(frame)
            if sum(map(len, parts)) > 2 * size:
                parts = [lowest(parts)]
        return lowest(parts)
