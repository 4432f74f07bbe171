"""Compare the stream with a version's summary of its columns, and say which differs, how, and what mends it.

A difference may well be honest, or an attack. So it explains a drift alarm, but raises none and stops no learning.
"""

import logging
import math
import shlex
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from time import monotonic
from typing import Any

import numpy as np

from stream_icp.conformal.arrays import Floats
from stream_icp.features.column_summary import STRETCH, ColumnSummary, Meter, Trait
from stream_icp.features.keys import Keys
from stream_icp.inputs.names import quoted
from stream_icp.inputs.rows import Rows
from stream_icp.inputs.schema import Schema
from stream_icp.store.version import Version
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_JUDGED = 6
"""So many of the latest stretches are judged together. After the first few, every other one is measured."""
_TOLERANCES = np.full(len(Trait), 0.05)
"""The share of events that may differ in each trait, as outliers do."""
_TOLERANCES[[Trait.ZERO, Trait.NEGATIVE, Trait.CROWD]] = 0.01, 0.01, 0.03
_STANDARD_ERRORS = 4
_ODDS = 3
"""A difference is worth a warning once its odds are so many times history's highest."""
_BUSIER, _BUSIER_THAN_EVER = math.log(2.0), math.log(1.3)
_REMEMBERED_IDS, _REPEATED_IDS = 10_000, 0.05
_WARN_AGAIN_SECONDS = 3_600.0

_SKIP = "--skip FIELD=VALUE, with a field that marks them"
_ADVICE = {
    Trait.MISSING: "The field {field} is missing from {now} of recent events, and from {usual} of history's. Mend the "
    "producer or, if that is meant, `fit` on history like it. If it leaves out a usual value, give --default {any}.",
    Trait.FILLED: "The field {field} has a value in {now} of recent events, and in only {usual} of history's. If it is "
    "new, `fit` again with --ignore {name}.",
    Trait.ZERO: "The field {field} is 0 in {now} of recent events, and in {usual} of history's. If those are not "
    "payments, as card checks are not, give --skip {zero}. If 0 stands for no value, give --missing {zero}.",
    Trait.NEGATIVE: "The field {field} is negative in {now} of recent events, and in {usual} of history's. If those "
    f"are refunds, give {_SKIP}. If a number such as -1 stands for no value, give --missing {{any}}.",
    Trait.CROWD: "One value of the field {field} has {now} of recent events, far more than in history. If it stands "
    "for no value, as an id that all guests share does, give --missing {any}. If its events are not payments, give "
    "--skip {any}.",
    Trait.REPEAT: "Payments seem to come again under new ids: {now} of recent events repeat one of the last amounts of "
    f"their {{field}}, and {{usual}} of history's did. If the repeats are later stages, such as postings, give "
    f"{_SKIP}.",
    Trait.PACE: "Each {field} is far busier than in history, with about {now} times as many events. If history was "
    "sampled, its profiles are too thin: `fit` on all rows, or on all rows of some of them.",
}
_OF_IDS = (
    "The field {field} repeats a recent id in {now} of recent events, and they are screened as new payments. If they "
    f"are later stages of one payment, give {_SKIP}."
)


class ColumnWatch:
    """Judges stretches of events as models see them, however they are batched. The summary is of `size` events.

    Attributes:
        moved: Whether each field differs in any trait. Timestamps are left out, since a clock always moves.
        explained: The columns whose present difference has had a warning with its cure.
    """

    def __init__(self, schema: Schema, columns: Sequence[ColumnSummary], size: int) -> None:
        self._schema, self._meter, self._size = schema, Meter(schema, columns), size
        self._names = [column.name for column in columns]
        self._usual = np.array([[each.usual.get(trait.name.lower(), 0.0) for trait in Trait] for each in columns])
        self._highest = np.array([[each.highest.get(trait.name.lower(), 0.0) for trait in Trait] for each in columns])
        kinds = {field.name: field.kind for field in schema.fields}
        clock = schema.entities and schema.entities.time
        self._shown = {
            name: at for at, name in enumerate(self._names) if name != clock and kinds.get(name) != "timestamp"
        }
        self._has_cure = np.zeros(self._usual.shape, np.bool_)
        for at, name in enumerate(self._names):
            gaps_only = kinds.get(name) in ("boolean", "timestamp")
            self._has_cure[at, [Trait.MISSING, Trait.FILLED] if gaps_only else list(_ADVICE)] = name in kinds
        self._has_entity = bool(schema.entities and schema.entities.entity)

        self._waiting: list[tuple[Rows, Keys | None, Sequence[Any]]] = []
        self._position = 0
        self._recent: deque[Floats] = deque(maxlen=_JUDGED)
        self._ids: set[tuple[Any, int]] = set()
        self._repeated_ids: deque[float] = deque(maxlen=_JUDGED)
        self._differs = np.zeros(self._usual.shape, np.bool_)
        self._warned: set[tuple[str, Trait | None]] = set()
        self.moved: Mapping[str, bool] = dict.fromkeys(self._shown, False)
        self.explained: Sequence[str] = ()
        self._logged: Mapping[str, bool] = self.moved
        self._throttle, self._warnings = Throttle(), Throttle(_WARN_AGAIN_SECONDS)

    @classmethod
    def of(cls, version: Version) -> "ColumnWatch":
        return cls(version.pipeline.schema, version.columns, len(version.calibration_rows))

    def update(self, rows: Rows, keys: Keys | None, ids: Sequence[Any], broken: Collection[str] = ()) -> None:
        """Take the next events. The fields that are `broken` have had a warning of their own."""
        start = 0
        while start < len(rows):
            number, within = divmod(self._position, STRETCH)
            part = slice(start, min(len(rows), start + STRETCH - within))
            self._position, start = self._position + part.stop - start, part.stop
            if number < _JUDGED or number % 2:
                self._waiting.append((rows.take(part), None if keys is None else keys[part], ids[part]))
                if not self._position % STRETCH:
                    self._measure()
                    self._judge(broken)

    def _measure(self) -> None:
        rows, keys, ids = zip(*self._waiting, strict=True)
        self._waiting = []
        all_keys = None if keys[0] is None else np.concatenate(keys)
        self._recent.append(self._meter.measure(Rows.concat(rows), all_keys))
        self._repeated_ids.append(self._repeats(ids, all_keys) if self._schema.id_field else 0.0)

    def _repeats(self, ids: Sequence[Sequence[Any]], all_keys: Keys | None) -> float:
        """The share of a stretch's events that have a recent id, of the same entity if there is one."""
        owners = all_keys[:, 0].tolist() if self._has_entity and all_keys is not None else [0] * STRETCH
        pairs = zip(chain.from_iterable(ids), owners, strict=True)
        named, known = [pair for pair in pairs if pair[0] and type(pair[0]) in (int, str)], len(self._ids)
        self._ids.update(named)
        repeats = len(named) - (len(self._ids) - known)
        if len(self._ids) > _REMEMBERED_IDS:
            self._ids.clear()
        return repeats / STRETCH

    def _judge(self, broken: Collection[str]) -> None:
        if len(self._recent) < 2:
            return
        recent, counted = np.array(self._recent), len(self._recent) - 1
        now = (recent.sum(axis=0) - recent.max(axis=0)) / counted  # one burst is no difference
        middle = np.clip((now + self._usual) / 2, 0, 1)
        error = np.sqrt(middle * (1 - middle) * (1 / (counted * STRETCH) + 1 / self._size))
        by_chance = np.where(self._differs, 0, _STANDARD_ERRORS * error)  # so that a difference does not flicker
        limits = np.maximum(self._highest, self._usual + by_chance) + _TOLERANCES
        paces = self._usual[:, Trait.PACE] + _BUSIER, self._highest[:, Trait.PACE] + _BUSIER_THAN_EVER
        limits[:, Trait.PACE] = np.maximum(*paces)
        differs, repeated_ids = now > limits, sorted(self._repeated_ids)[-2]
        if differs.any() or self._differs.any() or self._warned or repeated_ids >= _REPEATED_IDS:
            self._differs = differs
            self._warn(self._to_warn_of(now, recent[-2:].mean(axis=0), repeated_ids, broken))
            self.moved = {name: bool(differs[at].any()) for name, at in self._shown.items()}
        if self.moved != self._logged and self._throttle.admits(monotonic()):
            self._logged = self.moved
            names = ", ".join(repr(name) for name, has_moved in self.moved.items() if has_moved)
            logger.info(
                "Fields that differ from the calibration inliers, which matters only with a drift alarm: %s",
                names or "none",
            )

    def _to_warn_of(
        self, now: Floats, latest: Floats, repeated_ids: float, broken: Collection[str]
    ) -> dict[tuple[str, Trait | None], str]:
        """The large differences that an option may mend, each with its warning."""
        is_large = now * (1 - self._highest) > _ODDS * self._highest * (1 - now)
        is_large[:, Trait.PACE] = True
        found: dict[tuple[str, Trait | None], str] = {}
        if repeated_ids >= _REPEATED_IDS and (id_field := self._schema.id_field):
            found[id_field, None] = _OF_IDS.format(field=quoted(id_field), now=f"{repeated_ids:.0%}")
        places = np.argwhere(self._differs & self._has_cure & is_large).tolist()
        for at, trait in sorted(((at, Trait(trait)) for at, trait in places), key=lambda place: place[1]):
            name, usual, share = self._names[at], self._usual[at, trait], latest[at, trait]
            follows_from_another = trait in (Trait.REPEAT, Trait.PACE) and bool(found or broken)
            if name not in broken and not follows_from_another:
                found[name, trait] = _ADVICE[trait].format(
                    field=quoted(name),
                    now=f"{math.exp(share - usual):.1f}" if trait is Trait.PACE else f"{share:.0%}",
                    usual=f"{usual:.0%}",
                    name=shlex.quote(name),
                    any=shlex.quote(f"{name}=VALUE"),
                    zero=shlex.quote(f"{name}=0"),
                )
        return found

    def _warn(self, found: Mapping[tuple[str, Trait | None], str]) -> None:
        for difference, warning in found.items():
            if difference not in self._warned and self._warnings.admits(monotonic(), difference):
                logger.warning("%s", warning)
        self._warned = set(found)
        self.explained = list(dict.fromkeys(name for name, _ in found))
