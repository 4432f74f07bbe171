"""Compare what went into the input topic with what is committed in the four outputs."""

import base64
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Self

import msgspec

from devtools.cluster import Cluster

Record = dict[str, Any]

_CASE_SPAN = timedelta(hours=24)


@dataclass
class Ledger:
    """`inputs` holds each message by partition and offset. An event is a JSON object with a unique `id`.

    `kept` is what the store holds of the events, if it keeps them: records with `id`, `p_value` and `flagged`.
    """

    inputs: dict[tuple[int, int], bytes | None]
    scores: list[Record]
    flags: list[Record]
    windows: list[Record]
    dead_letters: list[Record]
    kept: list[Record] | None = None
    learned: bool = False
    """Whether labels and versions came during the run. A copy that a failed commit left may then have another score."""

    @classmethod
    def read(cls, cluster: Cluster, topic: str) -> Self:
        inputs = {(each.partition() or 0, each.offset() or 0): each.value() for each in cluster.read(topic)}
        scores, flags, windows, letters = (
            cluster.read_json(f"{topic}.{name}") for name in ("scores", "flags", "windows", "dead-letters")
        )
        return cls(inputs, scores, flags, windows, letters)

    def violations(self, p_values: Mapping[Any, float] | None = None) -> dict[str, int]:
        """How often each promise is broken; empty when all hold. `p_values` are those of a run without faults, by id.

        Flags are not compared with such a run's, since they depend on when windows close and on the other partitions.
        """
        found = self._of_messages() | self._of_windows() | self._of_flags() | self._of_cases()
        if self.kept is not None:
            found |= self._of_kept(self.kept)
        if p_values is not None:
            found["p-values that differ"] = sum(p_values.get(each["id"]) != each["p_value"] for each in self.scores)
        return {name: count for name, count in found.items() if count}

    def _of_cases(self) -> dict[str, int]:
        """Gather each card's flags into cases again, from the flags alone. One of an earlier release has no case."""
        flags = [each for each in self.flags if "case" in each]
        latest: dict[Any, tuple[datetime, Any]] = {}
        wrong = 0
        for flag in flags:
            case, card = flag["id"], flag["event"].get("card")
            if card is not None:
                time = datetime.fromisoformat(flag["event"]["time"])
                last, its_case = latest.get(card, (time, case))
                case = its_case if time - last <= _CASE_SPAN else case
                latest[card] = time, case
            wrong += (flag["case"], flag["opens_case"]) != (case, case == flag["id"])
        opened = Counter(each["window"] for each in flags if each["opens_case"])
        miscounted = sum(each.get("cases", 0) != opened[each["window"]] for each in self.windows)
        return {"flags in the wrong case": wrong, "windows whose count is not their number of cases": miscounted}

    def _of_kept(self, kept: list[Record]) -> dict[str, int]:
        """The store is written before the commit, so it may hold an event twice, but never with another p-value.

        A window whose commit failed can close at another point the next time, or get other thresholds, and decide anew.
        """
        flagged = {each["id"] for each in self.flags}
        scored = {(str(each["id"]), each["p_value"], each["id"] in flagged) for each in self.scores}
        held = {(each["id"], each["p_value"], each["flagged"]) for each in kept}
        redecided = {(str(each["id"]), each["p_value"]) for each in self.scores}
        unlike = sum(row[:2] not in redecided for row in held - scored) * (not self.learned)
        return {"events not kept as scored": len(scored - held), "kept events unlike any score": unlike}

    def _of_messages(self) -> dict[str, int]:
        expected = Counter(event_id(value) or position for position, value in self.inputs.items())
        letters = [((each["partition"], each["offset"]), each["value_base64"]) for each in self.dead_letters]
        seen = Counter([each["id"] for each in self.scores] + [position for position, _ in letters])
        return {
            "messages lost": (expected - seen).total(),
            "scores or dead letters too many": (seen - expected).total(),
            "dead letters with other bytes": sum(
                (None if text is None else base64.b64decode(text)) != self.inputs.get(position)
                for position, text in letters
            ),
        }

    def _of_windows(self) -> dict[str, int]:
        versions = defaultdict(set)
        for record in (*self.scores, *self.flags, *self.windows):
            versions[record["window"]].add(record["model"])
        return {
            "windows judged twice": _repeats(each["window"] for each in self.windows),
            "windows whose size is not their number of scores": self._miscounted("size", self.scores),
            "windows not rebuilt whole": sum(each["closed_by"] == "recovered" for each in self.windows),
            "windows that mix versions": sum(len(models) > 1 for models in versions.values()),
        }

    def _of_flags(self) -> dict[str, int]:
        scored = {(each["id"], each["window"], each["p_value"]) for each in self.scores}
        flagged = {each["id"] for each in self.flags}
        return {
            "flags twice": _repeats(each["id"] for each in self.flags),
            "flags unlike their score": sum(
                (each["id"], each["window"], each["p_value"]) not in scored for each in self.flags
            ),
            "scores wrong about their flag": sum(
                each["flagged"] != (each["id"] in flagged) for each in self.scores if "flagged" in each
            ),
            "flags unlike their threshold": sum(
                each["flagged"] != (each["p_value"] <= each["threshold"]) for each in self.scores if "flagged" in each
            ),
            "windows whose count is not their number of flags": self._miscounted("flagged", self.flags),
        }

    def _miscounted(self, field: str, records: list[Record]) -> int:
        stated = Counter({each["window"]: each[field] for each in self.windows})
        counted = Counter(each["window"] for each in records)
        return sum(stated[name] != counted[name] for name in stated.keys() | counted.keys())


def event_id(value: bytes | None) -> Any:
    """`None` for a message that is no event."""
    try:
        event = msgspec.json.decode(value or b"")
    except (ValueError, msgspec.DecodeError):
        return None
    return event["id"] if isinstance(event, dict) else None


def _repeats(names: Iterable[str]) -> int:
    return sum(count - 1 for count in Counter(names).values())
