"""Telling JSON Lines from a delimited table, and finding the table's delimiter and header."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Literal

from stream_icp.errors import InputError
from stream_icp.inputs.files.lines import Line, Lines
from stream_icp.inputs.names import loose_key, name_key, quoted
from stream_icp.inputs.numerals import number_readings
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Rejection

_HEAD = 200
_HEAD_BYTES = 1 << 20
_SHORTEST_HEAD = 20
_DELIMITERS = "\t;|,"
_JSON_OBJECT = re.compile(r'\s*\{\s*(?:"|\}|$)|\s*"\{\s*(?:\\n\s*)?\\"')
_MEMBER = re.compile(r'"[^"]*"\s*:')
_DECLARED = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Header:
    """The head of a delimited table."""

    delimiter: str
    cells: list[str]

    @property
    def names(self) -> list[str]:
        """A name for each column. As in pandas, the second `Account` is `Account.1`."""
        names: list[str] = []
        taken: set[str] = set()
        copies: defaultdict[str, Iterator[int]] = defaultdict(count)
        for cell in map(str.strip, self.cells):
            spellings = (f"{cell}.{copy}" if copy else cell for copy in copies[name_key(cell)])
            names.append(cell and next(name for name in spellings if name_key(name) not in taken))
            taken.add(name_key(names[-1]))
        return names


Layout = Header | Literal["json-lines", "json-document", "empty"]


def detect_layout(
    lines: Lines,
    options: ReadOptions,
    known: Collection[str] = (),
    enough: Collection[str] = (),
    *,
    named: Collection[str] = (),
) -> Layout:
    """Say what the file is and leave `lines` at its first record.

    With the `known` names of a model's fields, a header is recognised on sight, so a pipe is not read past it.
    So is one that has all the names that are `enough`, such as those of the id and the label.
    Otherwise the shape of the rows tells, and of several that could be the header, the columns that a user `named`.
    """
    keys = {loose_key(name) for name in known}
    enough_keys = {loose_key(name) for name in enough}
    delimiters = options.delimiter or _DELIMITERS
    head: list[Line] = []
    best: tuple[int, int, Header] | None = None
    for line in _head(lines):
        head.append(line)
        text = line[2]
        if len(head) == 1 and line[1].startswith(b"\0\0") and lines.encoding == "utf-8":
            return _json(lines, head)  # a Schema Registry header, whose id need not be text
        if isinstance(text, Rejection) or not text.strip():
            continue
        if _JSON_OBJECT.match(text) and (not best or best[1] == len(head) - 1) and (keys or _few_above(head)):
            return _json(lines, head)
        if declared := _DECLARED.fullmatch(text):
            delimiters = options.delimiter or declared[1]
        for delimiter in delimiters if keys else "":
            cells = split_cells(text, delimiter)
            hits = len(keys.intersection(map(loose_key, cells)))
            if enough_keys and enough_keys <= set(map(loose_key, cells)):
                hits += len(keys)
            if hits > (best[0] if best else 0):
                best = (hits, len(head), Header(delimiter, cells))
        if best and 2 * best[0] > len(keys):
            break
        if best and not lines.source.finite and best[1] == len(head) and 2 * best[0] > len(best[2].cells):
            break
    texts = [text.strip() for _, _, text in head if isinstance(text, str) and text.strip()]
    if best is None and head:
        if lines.source.is_named(".jsonl", ".ndjson", ".json") and (keys or not texts or texts[0][0] in "{["):
            return _json(lines, head)
        if texts and (texts[0].startswith("{") or re.match(r"\[\s*(?:[{\]]|$)", texts[0])):
            return _json(lines, head)
    if best and (below := list(islice(lines, 1))):
        lines.put_back(below)
        if isinstance(text := below[0][2], str) and _JSON_OBJECT.match(text):
            return _json(lines, head)  # a bad first line that happens to name a field
    found = best[1:] if best else None if keys else _find_header(head, delimiters, named)
    if found is None or not keys:
        for number, _, text in head[: found[0] if found else None]:
            if isinstance(text, Rejection):
                raise InputError(f"{lines.source.name}, line {number}: {text.detail}")
    if found is not None:
        lines.put_back(head[found[0] :])
        return found[1]
    if not texts:
        return "empty"
    listed = ", ".join(map(quoted, list(known)[:5])) + ", ..." * (len(known) > 5)
    wanted = f" that names a field of the model ({listed})" if keys else ""
    if enough:
        wanted = f" that names one of {listed}; --label-id names another column for the event's id"
    raise InputError(
        f"{lines.source.name} is not JSON Lines, Parquet or Avro, and its first lines hold no header{wanted}. "
        "If it is a table, check its header, --delimiter and --encoding."
    )


def split_cells(text: str, delimiter: str) -> list[str]:
    """The cells of one line, forgiving bad quotes."""
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return text.split(delimiter)


def _head(lines: Lines) -> Iterator[Line]:
    """The first lines from the first that is not blank; fewer of them if they are long."""
    for line in lines:
        if isinstance(line[2], Rejection) or line[2].strip():
            lines.put_back([line])
            break
    size = 0
    for taken, line in enumerate(islice(lines, _HEAD), 1):
        yield line
        size += len(line[1])
        if size > _HEAD_BYTES and taken >= _SHORTEST_HEAD:
            return


def _few_above(head: list[Line]) -> bool:
    """Whether the last line is near enough the top not to be part of a cell that spans lines."""
    return not any(b'"' in raw for _, raw, _ in head[:-1]) and len(head) <= 3


def _json(lines: Lines, head: list[Line]) -> Layout:
    lines.put_back(head)
    lines.forbid_guessing()
    if not lines.source.finite:
        return "json-lines"
    ahead = list(islice(lines, 3))
    lines.put_back(ahead)
    texts = [raw.decode(lines.encoding, "ignore").strip() for _, raw, _ in ahead]
    first, second = [*filter(None, texts), "", ""][:2]
    # A bad first line must not turn JSON Lines into a document, so the second line has to agree.
    if second and first.startswith(("[", "{")) and first.endswith(("[", "{", ",")):
        elements = second.startswith("{") and (not second.endswith("}") or texts[-1] == "]")
        return "json-document" if _MEMBER.match(second) or (first.startswith("[") and elements) else "json-lines"
    whole = not second and first.startswith("[") and "{" in first and not lines.source.is_named(".jsonl", ".ndjson")
    return "json-document" if whole else "json-lines"


def _find_header(head: list[Line], delimiters: str, named: Collection[str]) -> tuple[int, Header] | None:
    """The header, and how many lines end with it: the fullest row above the first row that holds a number."""
    texts = {at: text for at, (_, _, text) in enumerate(head, 1) if isinstance(text, str) and text.strip()}
    texts = {at: text for at, text in texts.items() if not _DECLARED.fullmatch(text)}
    if not texts:
        return None
    splits = {d: {at: split_cells(text, d) for at, text in texts.items()} for d in delimiters}
    usual = {d: _usual_width(list(rows.values())) for d, rows in splits.items()}
    steadiest = max(rows for rows, _ in usual.values())
    steady = [d for d in delimiters if usual[d][0] >= 0.8 * steadiest]
    delimiter = max(steady, key=lambda d: usual[d][1]) if steadiest else delimiters[-1]
    width = usual[delimiter][1]
    filled = {at: [cell for cell in cells if cell.strip()] for at, cells in splits[delimiter].items()}
    fullest = min(width, max(map(len, filled.values())))
    chosen = None
    for at, cells in filled.items():
        if 2 * len(cells) <= fullest:
            continue
        is_data = any(map(number_readings, cells)) and len(splits[delimiter][at]) >= width
        if chosen is None or (not is_data and len(set(cells)) > len(set(filled[chosen]))):
            chosen = at
        if is_data:
            # Export details may be as wide as the table, but a blank row parts them from its header.
            above = at - 1
            if above > chosen and not filled.get(above - 1) and len(set(filled.get(above, ()))) >= width:
                chosen = above
            break
    if chosen is None:
        return None
    rivals = [chosen, *(at for at, cells in filled.items() if 2 * len(cells) > fullest)]
    chosen = max(rivals, key=lambda at: _naming(filled[at], named))
    return chosen, Header(delimiter, splits[delimiter][chosen])


def _naming(cells: list[str], named: Collection[str]) -> tuple[int, int]:
    """How many of the names a row has, and how many of those to the letter."""
    return len(set(map(loose_key, named)).intersection(map(loose_key, cells))), len(set(named).intersection(cells))


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows have the commonest number of cells above one, and that number."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(((times, width) for width, times in widths.items()), default=(0, 1))
