"""What the readers of the three file formats have in common."""

from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType
from typing import Protocol

from msgspec import Struct

from stream_icp.errors import InputError
from stream_icp.models.arithmetic import Floats

UNSEEN = -1.0
"""The code of a category that the model does not know."""

Spellings = Callable[[str], set[str]]
"""The different cells that history has in the column of this name, as they are written."""


class Input(Struct, frozen=True, omit_defaults=True):
    """One input of an outside model. This is a stored format."""

    name: str
    categories: tuple[str, ...] | None = None
    """As the model spells them; a category's code is its place here. None for a number."""
    gap: int | None = None
    """The code of the category that stands for a missing value, if one does."""


class Native(Protocol):
    """A loaded model."""

    def inputs(self, history: Spellings) -> list[Input]:
        """The inputs in the model's order. History settles what the file leaves open."""

    def scorer(self, inputs: Sequence[Input]) -> Callable[[Floats], Floats]:
        """From raw values to the model's own score. A category comes as its code or `UNSEEN`, and a gap as NaN."""


def library(name: str, extra: str | None = None) -> ModuleType:
    """Import an optional library."""
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        raise InputError(
            f"This model needs {name}, which cannot be imported ({error}). "
            f"Run: pip install 'stream-icp[{extra or name}]'"
        ) from None


def category_input(name: str, categories: Sequence[object]) -> Input:
    """An input of a boosted model. A file cannot tell an empty text from a gap, so that category gets the gaps."""
    spelled = tuple(map(str, categories))
    return Input(name, spelled, spelled.index("") if "" in spelled else None)


def nameless(advice: str) -> InputError:
    return InputError(f"The model has no feature names, and its inputs are never matched by position. {advice}.")


def not_binary(scores: int) -> InputError:
    return InputError(f"The model gives {scores} scores for each event. It must tell two classes apart.")
