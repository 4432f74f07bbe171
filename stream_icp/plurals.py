"""Counts as they stand in sentences."""


def counted(count: float, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "flag"), counted(1200, "flag"), counted(0.5, "case"), counted(1.0, "case")
    ('1 flag', '1,200 flags', '0.5 cases', '1 case')
    """
    return f"{count:,.12g} {noun}{'' if count == 1 else 's'}"
