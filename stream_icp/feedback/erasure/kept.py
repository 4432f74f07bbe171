"""Erase kept events. The search of all files holds no lock; only the rewriting of the few that match does."""

from typing import NamedTuple

import polars as pl

from stream_icp.feedback.erasure.wanted import Wanted
from stream_icp.feedback.events.columns import NAME, own_ids
from stream_icp.feedback.events.files import readable, save_frame
from stream_icp.feedback.events.index import remove_indexes
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.store import Store


class KeptSearch(NamedTuple):
    """What a search of the kept events found."""

    names: set[str]
    """The keys that labels on the wanted events would have."""
    events: list[tuple[int, float]]
    """The entity and time of each, which carried profiles may have counted."""
    clean_files: set[str]


def find_kept(store: Store, wanted: Wanted) -> KeptSearch:
    found = KeptSearch(set(), [], set())
    with unchanging(store) as view:
        for file in view.kept.files() + view.sample.files():
            with readable(file):
                scan = pl.scan_parquet(file.path, glob=False)
                events = (
                    scan.filter(_is_wanted(scan, wanted)).select(NAME.alias("name"), r"^(id|time|key\.0)$").collect()
                )
                if events.is_empty():
                    found.clean_files.add(file.path.name)
                found.names.update(events["name"])
                wanted.note(events["id"], events.get_column("key.0", default=()))
                if "key.0" in events:
                    found.events.extend(events.select("key.0", "time").rows())
    return found


def erase_kept(store: Store, wanted: Wanted, search: KeptSearch) -> None:
    """Hold the pool's lock. Files that were written or merged since the search are searched now."""
    for file in store.kept.files() + store.sample.files():
        if file.path.name not in search.clean_files:
            with readable(file):
                events = pl.read_parquet(file.path, glob=False)
                if len(stay := events.filter(~_is_wanted(events.lazy(), wanted))) < len(events):
                    remove_indexes(file)
                    save_frame(stay, file.path, tightly=True)


def _is_wanted(scan: pl.LazyFrame, wanted: Wanted) -> pl.Expr:
    is_wanted = own_ids(pl.col("id")).is_in(pl.Series(list(wanted.ids), dtype=pl.String).implode())
    if wanted.entities and "key.0" in scan.collect_schema():
        is_wanted |= pl.col("key.0").is_in(pl.Series(wanted.keys).implode())
    return is_wanted
