"""Score kept events with another version than the one that served."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from stream_icp.conformal.arrays import Floats, Mask
from stream_icp.errors import InputError, StoreError
from stream_icp.features.derived import has_entity_features
from stream_icp.features.entities import derived_again
from stream_icp.features.profiles import Profiles
from stream_icp.features.reports import Reports
from stream_icp.feedback.events.columns import FEATURE, scans, to_examples
from stream_icp.feedback.events.files import KeptFile
from stream_icp.feedback.labels.known_events import field_names, hashing, may_be_lacking
from stream_icp.feedback.store import Store
from stream_icp.inputs.names import quoted
from stream_icp.inputs.schema import Entities
from stream_icp.models.arithmetic import Indices
from stream_icp.store.examples import Examples
from stream_icp.store.version import ROW_FILES, VersionFolder

_AT_ONCE = 50_000
_NAMED = 4


class Rescored(NamedTuple):
    p_values: Floats
    """NaN for an event that was kept without a column which the version needs."""
    derived_again: bool


class Rescorer:
    """One version at work on kept events. Their outcomes say in which of the `files`, and in which row, each is."""

    def __init__(self, store: Store, folder: VersionFolder, files: list[KeptFile]) -> None:
        self._store, self._folder, self._files = store, folder, files
        self._schema = folder.manifest().schema

    def require_its_columns(self) -> None:
        """Refuse a version that needs more than the newest events were kept with."""
        for newest in self._files[-1:]:
            refusal, advice = f"{self._folder.name} cannot score the kept events", "Try it with `stream-icp evaluate`."
            if not newest.layout.startswith(hashing(self._schema)):
                raise InputError(f"{refusal}: its --time, --entity, --amount or --watch differs from theirs. {advice}")
            kept, derived = pl.scan_parquet(newest.path, glob=False).collect_schema(), may_be_lacking(self._schema)
            if lacking := [
                name for name in field_names(self._schema) if FEATURE + name not in kept and name not in derived
            ]:
                raise InputError(f"{refusal}, which lack {', '.join(map(quoted, lacking[:_NAMED]))}. {advice}")

    def is_new(self, outcomes: pl.DataFrame) -> Mask:
        """Which events the version has not learned from.

        With times, they are those after all its rows, since it learns from more of the frauds than of the others.
        """
        if self._schema.entities and not outcomes["event_time"].null_count():
            return outcomes["event_time"].to_numpy() > self._folder.latest_time()
        learned = {name for file in ROW_FILES if (part := self._folder.examples(file)) for name in part.names()}
        is_new = np.zeros(len(outcomes), np.bool_)
        for at, events in self._events(outcomes):
            is_new[at] = [name not in learned for name in events.names()]
        return is_new

    def score(self, outcomes: pl.DataFrame) -> Rescored:
        """A fit on another history may look back further, or remember other categories, than the versions that served.

        Its reports, and if need be its profiles, are then worked out as if it had served from the first of them.
        """
        schema, served = self._schema, self._entities_of(outcomes["version"].unique().to_list())
        differs = has_entity_features(schema) and served != {schema.entities}
        version, reports, profiles = self._folder.load(for_stream=differs), None, None
        if differs and version.frauds is not None:
            snapshot = self._store.snapshot.read()
            reports = Reports(schema, *snapshot.frauds(snapshot.number, version.frauds, schema))
            if version.profiles and set(map(_of_profiles, served)) != {_of_profiles(schema.entities)}:
                profiles = Profiles(version.profiles)
        p_values = np.full(len(outcomes), np.nan)
        for at, events in self._events(outcomes):
            rows = events.rows
            if reports and events.times is not None and events.keys is not None:
                rows = derived_again(schema, rows, events.times, events.keys, profiles, reports)
            with threadpool_limits(1):  # workers may share the machine
                p_values[at] = version.pipeline.score(rows)[:, 0]
        return Rescored(p_values, differs)

    def _entities_of(self, versions: list[int]) -> set[Entities | None]:
        found: dict[int, Entities | None] = dict.fromkeys(versions)
        for number in versions:
            with suppress(StoreError):  # an earlier release has pruned it
                found[number] = self._store.scored_by(number).manifest().schema.entities
        return set(found.values())

    def _events(self, outcomes: pl.DataFrame) -> Iterator[tuple[Indices, Examples]]:
        """In the order of keeping: the places of some outcomes, and those events as the version reads them."""
        places = outcomes.select("file", "row").with_row_index("at")
        for (index,), in_file in places.group_by("file", maintain_order=True):
            for _, scan in scans(self._schema, [self._files[index]]):
                kept = scan.collect()
                for part in in_file.iter_slices(_AT_ONCE):
                    yield part["at"].to_numpy(), to_examples(self._schema, kept[part["row"]])


def _of_profiles(entities: Entities | None) -> object:
    """What the features of profiles depend on, beside the columns."""
    return entities and (entities.horizon, entities.categories, entities.feature_set)
