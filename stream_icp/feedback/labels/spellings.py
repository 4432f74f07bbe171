"""One id as different programs write it: 7 and 7.0, or AB12 and ab12."""

import re
from collections.abc import Iterable
from decimal import Decimal

from stream_icp.inputs.words import unquote
from stream_icp.store.examples import own_id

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


def respelled(keys: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """The event's own key for each label's key that is spelled otherwise, where just one of `names` can be meant.

    >>> respelled(["id:7.0", "id:AB", "id:cd"], ["id:7", "id:ab", "id:aB", "id:cd", "id:CD"])
    {'id:7.0': 'id:7'}
    """
    return {key: min(found) for key, found in meant(keys, names).items() if len(found) == 1}


def meant(keys: Iterable[str], names: Iterable[str]) -> dict[str, set[str]]:
    """Which `names` each key that is not among them may mean. Where both name an entity, it must be the same."""
    alike: dict[str, set[str]] = {}
    for name in (names := set(names)):
        alike.setdefault(loose_name(name), set()).add(name)
    return {
        key: {name for name in alike.get(loose_label_key(key), ()) if len({_entity(key), _entity(name)} - {""}) < 2}
        for key in keys
        if key not in names
    }


def _entity(key: str) -> str:
    return key.removeprefix(own_id(key))
