"""What a user may state about a file that does not speak for itself."""

import codecs
import re
from dataclasses import asdict, dataclass, field, replace
from typing import Literal
from urllib.parse import unquote

import msgspec

from stream_icp.errors import InputError
from stream_icp.inputs.conditions import conditions
from stream_icp.inputs.time_formats import checked_format

DateOrder = Literal["dmy", "mdy", "ymd"]

_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " ", "point": ".", "dot": "."}


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Each attribute is the command-line option of the same name. `None` leaves the matter to the file."""

    encoding: str | None = None
    """The text encoding, such as cp1251."""
    delimiter: str | None = None
    """The character between cells, or `tab`."""
    decimal: str | None = None
    """The decimal mark: a point or a comma."""
    date_order: DateOrder | None = None
    """How to read 01/02/03."""
    outlier_value: str | None = None
    """The label of an outlier, when labels are not 1/0, true/false or yes/no."""
    missing: tuple[str, ...] = ()
    """More spellings of a missing value: TEXT for every field, or FIELD=TEXT for one."""
    category: tuple[str, ...] = ()
    """Columns of history that are categories, whatever they look like."""
    default: tuple[str, ...] = ()
    """FIELD=VALUE: what a field holds when it has no value."""
    label_id: str | None = None
    """Where a label names its event, if not in the event's own id field."""
    time_format: str | None = None
    """How --time is written: a strptime pattern, or a unit."""
    sheet: str | None = None
    """The sheet of a workbook."""
    event_path: str | None = None
    """Where the event is in its envelope, as dotted keys."""
    schema_registry: str | None = field(default=None, repr=False)
    """The registry's URL. It may hold a password, so store options only through `stored`."""
    schema_registry_ca: str | None = None
    """A PEM file of the certificates to trust in place of the system's."""
    topic: str | None = None
    """The events' Kafka topic, which names their subject in the registry."""
    lenient_certificates: bool = False
    """Accept a registry whose certificates lack the extensions that Python demands from 3.13 on."""
    skip: tuple[str, ...] = ()
    """FIELD=VALUE: rows and events that are not payments."""
    fraud_when: tuple[str, ...] = ()
    """FIELD=VALUE: the messages of a feed of labels that mean fraud."""
    clear_when: tuple[str, ...] = ()
    """FIELD=VALUE: those that take it back."""

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _NAMED.get(value.lower(), value))
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n\0'
        ):
            raise InputError(f"--delimiter must be one ASCII character or 'tab', not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.encoding is not None:
            try:
                "\n".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"--encoding {self.encoding!r} is not a known text encoding; try cp1252.") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)
        if self.time_format is not None:
            object.__setattr__(self, "time_format", checked_format(self.time_format))
        for stated in self.default:
            if not stated.partition("=")[0].strip() or "=" not in stated:
                raise InputError(f"--default must be FIELD=VALUE, such as card_present=false, not {stated!r}.")
        conditions(self.skip, "--skip")
        conditions(self.fraud_when, "--fraud-when")
        conditions(self.clear_when, "--clear-when")
        if self.schema_registry:
            split_credentials(self.schema_registry)

    @property
    def defaults(self) -> list[tuple[str, str]]:
        """Each `default` as a name and a value."""
        return [(name.strip(), value) for name, _, value in (stated.partition("=") for stated in self.default)]

    def stored(self) -> bytes:
        """As JSON, without the registry and --label-id: what is stored beside it is an event in JSON."""
        kept = asdict(replace(self, schema_registry=None, schema_registry_ca=None, topic=None, label_id=None))
        for name in ("lenient_certificates", "skip", "fraud_when", "clear_when"):
            del kept[name]  # so that workers of every release store the same bytes
        return msgspec.json.encode(kept)


def split_credentials(url: str) -> tuple[str, str]:
    """A registry's URL without `user:password@`, and those two. The password may hold a slash or an @ as it is."""
    found = re.fullmatch(
        r"(?i)(https?://)(?:(.*)@)?((?:[\w.-]+|\[[0-9a-f:]+\])(?::\d{1,5})?(?:/[^\s?#]*)?)", url.strip()
    )
    if found is None:
        raise InputError("--schema-registry must be one URL, such as https://user:password@host:8081.")
    return found[1] + found[3].rstrip("/"), unquote(found[2] or "")


AUTOMATIC = ReadOptions()
