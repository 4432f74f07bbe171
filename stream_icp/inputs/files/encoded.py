"""Telling a column of Kafka Connect's decimals, in base64 or Avro's JSON encoding, from a column of codes."""

from collections.abc import Sequence

from stream_icp.inputs.messages.logical import from_base64

_JUDGED = 20


def are_decimals(cells: Sequence[str], *, named_as_amount: bool) -> bool:
    """Whether different cells are short big-endian integers: mostly positive, not text, and not spelled like words."""
    if len(cells) < (3 if named_as_amount else _JUDGED):
        return False
    if named_as_amount and 2 * sum(len(cell) <= 16 and min(cell) < "\t" for cell in cells) > len(cells):
        return True
    values = [value for cell in cells if (value := from_base64(cell))]
    if len(values) < len(cells) or max(map(len, values)) > (16 if named_as_amount else 8):
        return False
    if all(value.isascii() and value.decode().isprintable() for value in values):
        return False
    mixed = sum(cell.endswith("=") or cell[1:] not in (cell[1:].lower(), cell[1:].upper()) for cell in cells)
    if 3 * mixed < len(cells):
        return False
    positive = sum(value[0] < 0x80 for value in values) >= 0.9 * len(values)
    return named_as_amount or (positive and len({value[-1] for value in values}) >= _JUDGED / 2)
