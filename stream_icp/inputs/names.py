"""Matching the names of columns and fields."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from stream_icp.errors import InputError

_GAPS = re.compile(r"[\s_]+")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def name_key(name: str) -> str:
    """What two spellings of one name share.

    >>> name_key(" Card Type ") == name_key("card_type")
    True
    """
    parts = unicodedata.normalize("NFC", name.replace("\ufeff", "")).casefold().split(".")
    return ".".join(_GAPS.sub("_", part.strip()) for part in parts)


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
    """Where `wanted` stands among `names`, if it does."""
    key = name_key(wanted)
    found = [at for at, name in enumerate(names) if name_key(name) == key]
    if len(found) > 1:
        raise InputError(f"{source} has {len(found)} columns named {wanted!r}, apart from case and spaces; rename one.")
    return found[0] if found else None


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
