"""The part files of an export: a folder, or a pattern such as `2024-*.csv`."""

import glob
import logging
import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from stream_icp.errors import InputError
from stream_icp.inputs.files.sources import Location
from stream_icp.inputs.names import name_order

logger = logging.getLogger(__name__)

_TABLE_FORMATS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
_DATA = {".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".parquet", ".avro", ".xlsx", ".xls", ".ods"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """A file, and the columns that its folders give it, as `country=DE/` does."""

    path: Path
    columns: dict[str, str | None]


def find_parts(location: Location) -> list[Part] | None:
    """The parts in the order of their names, or `None` if the location is one file or a stream."""
    if not isinstance(location, str | os.PathLike):
        return None
    path = Path(location)
    if os.path.isdir(path):  # noqa: PTH112 (which, unlike Path's, never raises)
        root, matches = path, [path]
    elif not os.path.lexists(path) and glob.escape(str(path)) != str(path):
        root = next(parent for parent in path.parents if glob.escape(str(parent)) == str(parent))
        matches = list(root.glob(str(path.relative_to(root))))
    else:
        return None
    for sign, kind in _TABLE_FORMATS.items():
        if any(root.glob(sign)):
            raise InputError(f"{root} is a {kind} table, whose files include rows since removed; export it as Parquet.")
    files = {file for match in matches for file in (match.rglob("*") if match.is_dir() else [match])}
    files = {file for file in files if _is_part(file, root)}
    if not files:
        raise InputError(f"Cannot read {location}: it {'holds' if root == path else 'matches'} no file with data.")
    ordered = sorted(_of_one_kind(files, location), key=lambda file: list(map(name_order, file.parts)))
    return [Part(file, _partition(file.relative_to(root))) for file in ordered]


def _is_part(file: Path, root: Path) -> bool:
    """Writers mark their logs, checksums and unfinished files with a leading sign."""
    hidden = any(name.startswith(("_", ".", "~$")) and "=" not in name for name in file.relative_to(root).parts)
    return not hidden and "manifest" not in file.name.lower() and file.is_file() and file.stat().st_size > 0


def _of_one_kind(files: set[Path], location: Location) -> set[Path]:
    def kind(file: Path) -> str:
        suffix = Path(file.name.lower().removesuffix(".gz")).suffix
        return suffix if suffix[1:].isalpha() else ""

    kinds = Counter(map(kind, files))
    data = sorted(kinds.keys() & _DATA) or [max(sorted(kinds), key=kinds.__getitem__)]
    if len(data) > 1:
        raise InputError(f"{location} mixes {' and '.join(data)} files; choose some with a pattern, as '*{data[0]}'.")
    if others := sorted(file.name for file in files if kind(file) != data[0]):
        logger.warning("%s: files of other kinds (%d), such as %s, are not read.", location, len(others), others[0])
    return {file for file in files if kind(file) == data[0]}


def _partition(relative: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in relative.parts[:-1] if "=" in name)
    return {unquote(name): None if value == _HIVE_NULL else unquote(value) for name, value in pairs}
