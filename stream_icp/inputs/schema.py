"""Which fields a model reads, and how. This is a stored format: add attributes with defaults, never change one."""

from typing import Literal

import msgspec

from stream_icp.inputs.options import DateOrder

Kind = Literal["number", "boolean", "timestamp", "category"]


class Field(msgspec.Struct, frozen=True, omit_defaults=True):
    """One feature, named as history names it."""

    name: str
    kind: Kind
    date_order: DateOrder | None = None
    """How history wrote this timestamp, when that was neither year first nor with the month's name."""
    na_is_value: bool = False
    """This category holds two-letter codes, so NA is Namibia or North America rather than a missing value."""
    open_ended: bool = False
    """This boolean was written as yes and no, so a third answer is a missing value rather than an error."""
    unquoted: bool = False
    """Quotes around a value of this category are not part of it."""
    unscaled: bool = False
    """This number comes as a Kafka Connect decimal in base64 without its scale, and is read in its smallest unit."""
    kept_words: tuple[str, ...] = ()
    """Canonical spellings, such as `?`, that are values of this category rather than gaps."""
    time_format: str | None = None
    """How --time-format said this time is written: a strptime pattern, or a unit."""
    year_lag: float = 0.0
    """For a pattern without a year: times fall in the twelve months that began this many seconds before now."""
    clock: str | None = None
    """The column that holds the time of day of this date."""
    clock_format: str | None = None


class Entities(msgspec.Struct, frozen=True, kw_only=True):
    """The fields that profiles and reports are computed from. Each is also in `Schema.fields`, so that it is read."""

    time: str
    entity: str | None = None
    amount: str | None = None
    watch: tuple[str, ...] = ()
    label_delay: float = 0.0
    """Seconds. An event that is this old and has no label counts as legitimate."""
    delays: tuple[float, ...] = ()
    """With --label-time: how long frauds took to be reported, in seconds, as evenly spaced quantiles."""
    salt: str
    """Of the hashes that stand for the values of `entity` and `watch`. A store keeps one for good."""
    horizon: float = 2_592_000.0
    """Seconds. No feature looks back further, so that none keeps growing after a short history has ended."""
    feature_set: int = 1
    """Profiles of set 1 hold an entity's activity. Those of set 2 also remember the values that it has used."""
    categories: tuple[str, ...] = ()
    """The categories that profiles of set 2 remember, beside the columns of `watch`."""
    shared_ids: bool = False
    """Whether entities share ids, so that an event is known by its id and its entity together."""
    widest_spread: tuple[float, ...] = ()
    """For each column of `watch`, and in it each span of reports: the most values that had a known fraud at once, in
    the time of history that calibrates. While more do, counts of frauds are scaled down, unless it is empty."""


class Schema(msgspec.Struct, frozen=True):
    """What `fit` learnt about the columns of history. It stays fixed across refits."""

    fields: tuple[Field, ...]
    label: str | None = None
    id_field: str | None = None
    outlier_value: str | None = None
    """The label of an outlier, when labels are not 1/0, true/false or yes/no with their usual meaning."""
    inlier_value: str | None = None
    missing: tuple[str, ...] = ()
    """Spellings of a missing value, beside the usual ones."""
    dropped: dict[str, str] = {}
    """Why each other column is not a feature."""
    notes: tuple[str, ...] = ()
    """What a user should know about how columns were read. A note never quotes a value."""
    entities: Entities | None = None
    """Set when history was read with --time."""
    label_time: Field | None = None
    """The column that says when a label became known. It is never a feature."""
    currency_column: str | None = None
    """A column that shows history's amounts to be in several currencies."""
    skip: tuple[str, ...] = ()
    """FIELD=VALUE: the rows and events that are not payments."""
    doubts: tuple[str, ...] = ()
    """What the audit found: signs that history does not mean what it seems to. A doubt never quotes a value."""

    @property
    def label_delay(self) -> float:
        """How many seconds labels take to come, or 0 if that is not known."""
        return self.entities.label_delay if self.entities else 0.0

    @property
    def numeric(self) -> list[Field]:
        """The fields in the columns of `Rows.numbers`."""
        return [field for field in self.fields if field.kind != "category"]

    @property
    def categorical(self) -> list[Field]:
        """The fields in the columns of `Rows.categories`."""
        return [field for field in self.fields if field.kind == "category"]
