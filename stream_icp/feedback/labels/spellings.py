"""One id as different programs write it: 7 and 7.0, or AB12 and ab12."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal

from stream_icp.inputs.words import unquote
from stream_icp.store.examples import entity_suffix, own_id

WHOLE_FLOAT = r"^(id:-?[0-9]{1,15})[.,]0{1,2}$"
"""A float with more digits may have been rounded, and three zeros may be thousands."""

_whole_float = re.compile(WHOLE_FLOAT).fullmatch
_exponent = re.compile(r"-?[0-9]\.[0-9]{1,20}[eE]\+?(?:0?[0-9]|1[0-4])").fullmatch


def loose_name(name: str) -> str:
    """What the spellings of an event's key share. `columns.loosely` is the same for a whole column.

    >>> [loose_name(name) for name in ("id:7.0", "id:AB12", "id:007", "id:7.5")]
    ['id:7', 'id:ab12', 'id:007', 'id:7.5']
    """
    name = own_id(name)
    found = _whole_float(name) if name.endswith("0") else None
    return found[1] if found else name.lower()


def loose_label_key(key: str) -> str:
    """`loose_name` for a label, which may also have been through a spreadsheet or numpy.

    >>> [loose_label_key(key) for key in ('id:="AB12"', "id: 7", "id:1.2219e+04")]
    ['id:ab12', 'id:7', 'id:12219']
    """
    kind, _, written = own_id(key).partition(":")
    written = unquote(written).strip().removeprefix("'")
    if _exponent(written) and (number := Decimal(written)) == int(number):
        written = str(int(number))
    return loose_name(f"{kind}:{written}")


def meant(keys: Iterable[str], names: Iterable[str]) -> dict[str, set[str]]:
    """Which of the events' `names` each label's key may mean, if it is not among them."""
    alike: dict[str, set[str]] = {}
    for name in (names := set(names)):
        alike.setdefault(loose_name(name), set()).add(name)
    return {
        key: {name for name in alike.get(loose_label_key(key), ()) if _may_share_an_entity(key, name)}
        for key in keys
        if key not in names
    }


def respelled(candidates: Mapping[str, set[str]]) -> dict[str, str]:
    """The event's own key for each label's key that is spelled otherwise, where just one can be `meant`.

    >>> respelled(meant(["id:7.0", "id:AB", "id:cd"], ["id:7", "id:ab", "id:aB", "id:cd", "id:CD"]))
    {'id:7.0': 'id:7'}
    """
    return {key: min(found) for key, found in candidates.items() if len(found) == 1}


def _may_share_an_entity(key: str, other: str) -> bool:
    own, its = entity_suffix(key), entity_suffix(other)
    return own == its or not own or not its
