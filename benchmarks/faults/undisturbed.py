"""The same events screened from files, as the standard that a fault run is held to."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import polars as pl

from benchmarks.faults.streams import Stream
from devtools.worker import run_command
from stream_icp.feedback.store import Store


def run_undisturbed(stream: Stream, settings: Mapping[str, object]) -> dict[Any, float]:
    """The p-values that one file of all events gives, by id."""
    whole = [message.value for message in stream.messages if message.id is not None]
    return {score["id"]: score["p_value"] for score in _scores(stream, whole, settings)}


def kept_undisturbed(stream: Stream) -> pl.DataFrame:
    """The events as one file run without labels keeps them."""
    whole = [message.value for message in stream.messages if message.id is not None]
    with _file_run(stream._replace(labels=[]), whole, {"procedure": "online", "keep_events": "3650d"}) as folder:
        return kept_frame(Store(folder / "store"))


def kept_frame(store: Store) -> pl.DataFrame:
    return pl.concat([pl.read_parquet(file.path, glob=False) for file in store.kept.files()])


def _scores(stream: Stream, events: Sequence[bytes | None], settings: Mapping[str, object]) -> Iterator[dict[str, Any]]:
    with _file_run(stream, events, settings) as folder, (folder / "scores.jsonl").open("rb") as lines:
        yield from map(msgspec.json.decode, lines)


@contextmanager
def _file_run(stream: Stream, events: Sequence[bytes | None], settings: Mapping[str, object]) -> Iterator[Path]:
    with TemporaryDirectory(dir=stream.store.parent) as scratch:
        folder = Path(scratch)
        (folder / "events.jsonl").write_bytes(b"\n".join(filter(None, events)))
        (folder / "labels.jsonl").write_bytes(b"\n".join(stream.labels))
        files = {"input": folder / "events.jsonl", "output": folder}
        files |= {"labels": folder / "labels.jsonl"} if stream.labels else {}
        run_command("run", store=shutil.copytree(stream.store, folder / "store"), **files, **settings)
        yield folder
