"""Matching the names of columns and fields."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from stream_icp.errors import InputError

_GAPS = re.compile(r"[\s_]+")
_JOINTS = re.compile(r"(?<![0-9])[-_.'\"]+|[-_.'\"]+(?![0-9])")
_WORD_STARTS = re.compile(r"[-_.\s]|(?<=[a-z0-9])[A-Z]")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def name_key(name: str) -> str:
    """What two spellings of one name share.

    >>> name_key(" Card Type ") == name_key("card_type")
    True
    """
    parts = unicodedata.normalize("NFC", name.replace("\ufeff", "")).casefold().split(".")
    return ".".join(_GAPS.sub("_", part.strip()) for part in parts)


def loose_key(name: str) -> str:
    """What a name is under any convention. Digits that are apart stay apart.

    >>> {loose_key(name) for name in ("card_type", "cardType", "CARD-TYPE", "card.type")}, loose_key("v1-1")
    ({'cardtype'}, 'v1_1')
    """
    return re.sub(r"[-.]", "_", _JOINTS.sub("", name_key(name)))


def loose_starts(name: str) -> set[str]:
    """The loose keys of a name's first word, first two words and so on, short of the whole."""
    return {loose_key(name[: found.start()]) for found in _WORD_STARTS.finditer(name)} - {""}


def name_order(name: str) -> list[str]:
    """A key that sorts names as people do.

    >>> sorted(["V10", "v2", "Amount"], key=name_order)
    ['Amount', 'v2', 'V10']
    """
    key = name_key(name)
    return [re.sub(r"[0-9]+", lambda digits: digits[0].zfill(12), key), key]


def name_words(name: str) -> list[str]:
    """The words of a name.

    >>> name_words("card.holderID")
    ['card', 'holder', 'id']
    """
    return [word.lower() for word in _WORDS.findall(name)]


def find_name(names: Sequence[str], wanted: str, source: str) -> int | None:
    """Where `wanted` stands among `names`, if it does; failing that, the only name that differs just by convention."""
    exact, loose = _places(tuple(names))
    found = exact.get(name_key(wanted), [])
    if len(found) > 1:
        raise InputError(f"{source} has {len(found)} columns named {wanted!r}, apart from case and spaces; rename one.")
    found = found or loose.get(loose_key(wanted), [])
    return found[0] if len(found) == 1 else None


def has_name(names: Sequence[str], wanted: str) -> bool:
    """Whether any of `names` is `wanted`, apart from case and spaces."""
    exact, _ = _places(tuple(names))
    return name_key(wanted) in exact


@lru_cache(maxsize=4)
def _places(names: tuple[str, ...]) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """Where each key stands, and each loose key. They are remembered, since every column is looked up in turn."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        exact.setdefault(name_key(name), []).append(at)
        if name:
            loose.setdefault(loose_key(name), []).append(at)
    return exact, loose


def match_names(
    names: Sequence[str], wanted: Sequence[str | None], others: Iterable[str], source: str
) -> list[int | None]:
    """`find_name` for each of `wanted`. No column serves two of them, or is one of the `others` of history."""
    known = {name_key(name) for name in (*wanted, *others) if name is not None}
    rivals = Counter(map(loose_key, known))
    places = []
    for name in wanted:
        at = None if name is None else find_name(names, name, source)
        if name is not None and at is not None:
            if f"{name_key(name)}.1" not in known:
                refuse_repeat(names, at, source)
            at = at if name_key(names[at]) == name_key(name) or rivals[loose_key(name)] == 1 else None
        places.append(at)
    return places


def refuse_repeat(names: Sequence[str], at: int, source: str) -> None:
    """Raise if a header had this column's name twice, so that it is not clear which is meant."""
    if has_name(names, f"{names[at]}.1"):
        raise InputError(f"{source} has 2 columns named {names[at]!r}, apart from case and spaces; rename one.")


def nearest_names(names: Sequence[str], wanted: str) -> str:
    """A sentence that offers the names most like `wanted`."""
    by_key = {name_key(name): name for name in names}
    close = [by_key[key] for key in difflib.get_close_matches(name_key(wanted), by_key, n=3, cutoff=0.6)]
    if close:
        return f"Nearest: {', '.join(map(quoted, close))}."
    return f"Its columns are {', '.join(map(quoted, names[:40]))}{', ...' if len(names) > 40 else ''}."


def nearest_key(keys: Sequence[str], wanted: str) -> str | None:
    """The key most like `wanted`: the same name further down, one that shares a word, or one spelled much alike."""
    words = set(name_words(wanted))

    def likeness(key: str) -> tuple[bool, float]:
        spelling = difflib.SequenceMatcher(None, name_key(key[:200]), name_key(wanted)).ratio()
        return name_key(key).endswith(f".{name_key(wanted)}"), spelling + bool(words.intersection(name_words(key))) / 2

    return max(keys, key=likeness, default=None)


def quoted(text: str) -> str:
    """A user's text, made short and harmless for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
