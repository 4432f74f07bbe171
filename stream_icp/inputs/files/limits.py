"""The limits on a table that is read whole: so many columns, and what fits in memory."""

from collections.abc import Iterable

from stream_icp.errors import InputError
from stream_icp.inputs.memory import free_memory, in_bytes
from stream_icp.inputs.names import loose_key

MAX_COLUMNS = 2000
"""A fit takes time in proportion to its columns: with so many, over a minute for only a thousand rows."""

# The least that a fit was measured to need, in bytes, so that nothing is refused that could have been fitted.
_ROW_COST = 128
_CELL_COST = 24
_TEXT_COST = 2


class Limits:
    """Counts what one input holds, and raises `InputError` as soon as that is too much."""

    def __init__(self, source: str, ignore: Iterable[str] = ()) -> None:
        """The columns to `ignore` do not count towards `MAX_COLUMNS`."""
        self.source = source
        self.free = free_memory()
        self.taken = 0.0
        self._ignored = set(map(loose_key, ignore))

    def take(self, size: float) -> None:
        """Count so many more bytes of memory."""
        self.expect(size)
        self.taken += size

    def expect(self, size: float) -> None:
        """Raise unless there is room for so many more bytes."""
        if self.taken + size > self.free:
            raise InputError(
                f"{self.source} is too large: read whole, it needs more than the {in_bytes(self.free)} of memory that "
                "this command may use. Give it fewer rows or columns, such as only the latest months, or more memory."
            )

    def take_table(self, *, rows: float = 0, cells: float = 0, text: float = 0) -> None:
        """Count the memory for so many more rows, cells and bytes of text."""
        self.take(_ROW_COST * rows + _CELL_COST * cells + _TEXT_COST * text)

    def check_columns(self, names: Iterable[str], *, more_may_follow: bool = False) -> None:
        """Raise if these columns are too many."""
        names = list(filter(None, names))
        if len(names) <= MAX_COLUMNS:
            return
        count = sum(loose_key(name) not in self._ignored for name in names)
        if count <= MAX_COLUMNS:
            return
        counted = f"at least {count:,} different fields" if more_may_follow else f"{count:,} columns"
        besides = " besides those ignored" if count < len(names) else ""
        raise InputError(
            f"{self.source} has {counted}{besides}, and the limit is {MAX_COLUMNS:,}. "
            "Remove those that the model does not need, or name them with --ignore."
        )
