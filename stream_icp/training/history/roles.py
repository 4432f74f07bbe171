"""What a user says about the columns of raw transactions."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The flags --time, --entity, --amount, --watch, --label-time and --label-delay."""

    time: str
    entity: str | None = None
    amount: str | None = None
    watch: tuple[str, ...] = ()
    label_time: str | None = None
    label_delay: float | None = None
    salt: str | None = None
    """That of the store, if it has one; otherwise it is a digest of history."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The entity, if there is one, and the watched columns."""
        return self.watch if self.entity is None else (self.entity, *self.watch)
