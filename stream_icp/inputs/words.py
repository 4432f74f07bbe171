"""Missing values, categories, booleans and labels, however they are spelled."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from stream_icp.inputs.names import loose_key

MAX_CATEGORY = 256
"""Categories that agree in so many leading characters are one category."""

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)", "\\n", "-", "--", "?"})
NO_QUANTITY = frozenset({"none", "nil", "missing", "."})
"""These are missing values too, except in a category, where `none` is a common answer."""

TRUTHS = {
    **dict.fromkeys(("1", "true", "yes", "t", "y"), True),
    **dict.fromkeys(("0", "false", "no", "f", "n"), False),
}

SIMPLE = r"^(?:[0-9A-Za-z_]{1,64}|[0-9A-Za-z_]{2,64}(?:-[0-9A-Za-z_]{3,32}){1,5})$"
"""Text whose canonical spelling is itself in small letters."""
QUOTED = r"""^(?:'(.*)'|=?"(.*)")$"""
"""A value in quotes that its file's format did not take off, or in a spreadsheet's formula for text."""
ROUNDED = r"^[1-9](?:[.,][0-9]{1,14})?E\+0?(?:1[1-9]|2[0-9])$"
"""How a spreadsheet writes a long whole number, such as 4.12345E+15."""

_INVISIBLE = dict.fromkeys((0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF))
_EXPONENT = re.compile(r"-?[0-9](?:\.[0-9]+)?e[-+][0-9]{1,2}")
_WHOLE = re.compile(r"(-?[0-9]+)(?:\.0+|,00?)")
_QUOTED = re.compile(QUOTED)
_FRACTION = re.compile(r"-?(?:0|[1-9][0-9]*)\.[0-9]+")


def word(value: str | float | bool) -> str:
    """The canonical spelling of a category or a label.

    >>> [word(value) for value in (" EUR", "New  York", 1, "1.0", "1.0e+00", "007", True, "2.50")]
    ['eur', 'new york', '1', '1', '1', '007', 'true', '2.5']
    """
    text = str(value).replace("\0", "")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text.translate(_INVISIBLE)).casefold())
    text = " ".join(text.lower().split())[:MAX_CATEGORY].rstrip()
    if text[-1:].isdigit() and not text.isdigit():
        if _EXPONENT.fullmatch(text):
            text = format(Decimal(text), "f")
        if whole := _WHOLE.fullmatch(text):
            return whole[1]
        if _FRACTION.fullmatch(text):
            return text.rstrip("0")
    return text


def unquote(text: str) -> str:
    """The text within its quotes, if it has them.

    >>> unquote("'M'"), unquote('="007"'), unquote("O'Hara")
    ('M', '007', "O'Hara")
    """
    found = _QUOTED.match(text.strip())
    return text if found is None else found[1] or found[2] or ""


def is_rounded(text: str) -> bool:
    """Whether a spreadsheet has cut digits off a long number."""
    if "E+" not in text or not re.match(ROUNDED, text):
        return False
    digits, exponent = text.split("E+")
    return len(digits) - 1 <= int(exponent)


def missing_in(stated: Iterable[str], field: str) -> list[str]:
    """What --missing says of one field: TEXT holds for all, and FIELD=TEXT for that one.

    >>> missing_in(["unknown", "card=0", "=NA()"], "Card")
    ['unknown', '0', '=NA()']
    """
    parts = ((text, *text.partition("=")) for text in stated)
    return [
        value if name and equals and loose_key(name) == loose_key(field) else text
        for text, name, equals, value in parts
    ]


def missing_words(extra: Iterable[str], *, category: bool, na_is_value: bool = False) -> frozenset[str]:
    """The canonical spellings that stand for no value in one field."""
    usual = MISSING if category else MISSING | NO_QUANTITY
    return (usual - {"na"} if na_is_value else usual) | {word(text) for text in extra}


def label_truth(label: str, outlier_value: str | None, inlier_value: str | None) -> bool | None:
    """Whether a canonical label marks an outlier; `None` when it means nothing."""
    if outlier_value is None:
        return TRUTHS.get(label)
    if label in (outlier_value, inlier_value):
        return label == outlier_value
    if outlier_value in TRUTHS:
        if label in TRUTHS and (inlier_value is None or inlier_value in TRUTHS):
            return TRUTHS[label] == TRUTHS[outlier_value]
        return None
    # With labels such as 1 and 2, a 0 or a "yes" could mean either.
    numbered = any(value in TRUTHS or value.lstrip("-").isdigit() for value in (outlier_value, inlier_value or ""))
    return None if numbered else TRUTHS.get(label)
