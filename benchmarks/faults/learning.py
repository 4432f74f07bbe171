"""What a fault run adds when labels arrive and refits run: the labels, two more faults, and their audit."""

import signal
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from benchmarks.faults.group import Group
from benchmarks.faults.streams import Stream
from devtools.worker import Worker, wait_until
from stream_icp.features.derived import derived
from stream_icp.feedback.events.columns import FEATURE, to_examples
from stream_icp.feedback.labels.entries import KEPT
from stream_icp.feedback.labels.inbox import Delivery
from stream_icp.feedback.labels.known_events import decode_event
from stream_icp.feedback.labels.tables import LabelState
from stream_icp.feedback.snapshot import mark, report_mark
from stream_icp.feedback.store import Store

SETTINGS = {"refit_after": 5, "refit_interval": "15s"}
_MOST_VERSIONS = 300
_INLIERS_LABELLED, _CORRECTED, _SENT_TWICE, _LONGEST_LAG = 0.003, 0.05, 0.05, 0.02
_COUNT_VERDICTS = """
CREATE TRIGGER count_verdicts BEFORE INSERT ON facts WHEN new.name IN ('true_flags', 'false_flags') BEGIN
    INSERT INTO counted SELECT max(0, new.value - coalesce((SELECT value FROM facts WHERE name = new.name), 0));
END
"""


class LateLabels(NamedTuple):
    """The labels to send after each message, by its position, and the last verdict on each event."""

    after: dict[int, list[bytes]]
    verdicts: dict[str, bool]


def late_labels(stream: Stream, seed: int) -> LateLabels:
    """Every fraud and a few inliers, by id or whole. Some are first labelled wrongly, and some labels come twice."""
    random, last = Random(seed), len(stream.messages) - 1
    frauds = {msgspec.json.decode(label)["id"] for label in stream.labels}
    after, verdicts = defaultdict(list), {}
    for position, (name, _, value) in enumerate(stream.messages):
        if name is None or not (name in frauds or random.random() < _INLIERS_LABELLED):
            continue
        fraud = verdicts[str(name)] = name in frauds
        event = msgspec.json.decode(value or b"") if random.random() < 0.5 else {"id": name}
        said = [not fraud] * (random.random() < _CORRECTED) + [fraud] * (1 + (random.random() < _SENT_TWICE))
        lags = sorted(int(_LONGEST_LAG * last * random.random() ** 3) for _ in said)
        for lag, outlier in zip(lags, said, strict=True):
            after[min(position + lag, last)].append(msgspec.json.encode(event | {"is_fraud": int(outlier)}))
    return LateLabels(dict(after), verdicts)


def prepare(store: Store) -> None:
    """Keep every version for the audit, and total the verdicts that the pool counts, which a killed worker forgets."""
    for number in range(1, _MOST_VERSIONS):
        store.pins.add("audit", number)
    with store.labels.writing() as database:
        database.execute("CREATE TABLE counted (verdicts)")
        database.execute(_COUNT_VERDICTS)


def kill_in_join(store: Store, group: Group, _: Random) -> None:
    """Kill the leader while it has taken labels from the inbox, and has written but not committed to the pool."""
    journal = f"{store.labels.path.resolve()}-journal"

    def joins(worker: Worker) -> bool:
        with suppress(OSError):  # a file has just gone
            if any(str(link.readlink()) == journal for link in Path(f"/proc/{worker.process.pid}/fd").iterdir()):
                return any(msgspec.msgpack.decode(at.read_bytes(), type=Delivery).labels for at in store.inbox.files())
        return False

    _kill_while(group, lambda worker: Path(journal).exists() and joins(worker), "a worker was joining labels", 0.004)


def kill_in_refit(store: Store, group: Group, random: Random) -> None:
    """Kill the leader while its refit holds the store's lock."""
    lock = str((store.path / "making.lock").resolve())

    def refits(worker: Worker) -> bool:
        pid = worker.process.pid
        with suppress(OSError):
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                if any(str(link.readlink()) == lock for link in Path(f"/proc/{child}/fd").iterdir()):
                    return random.random() < 0.3  # so that it is not always at the refit's start
        return False

    _kill_while(group, refits, "a worker was refitting", 0.1)


def _kill_while(group: Group, busy: Callable[[Worker], bool], what: str, pause: float) -> None:
    """The worker is stopped and looked at again, so that it cannot finish between the look and the kill."""

    def caught() -> bool:
        for worker in group.workers:
            worker.require_alive()
            if busy(worker):
                worker.process.send_signal(signal.SIGSTOP)
                time.sleep(0.02)
                if busy(worker):
                    group.remove(worker).kill()
                    return True
                worker.process.send_signal(signal.SIGCONT)
        return False

    wait_until(caught, what, patience=300, pause=pause)
    group.add()


def is_settled(store: Store, verdicts: dict[str, bool]) -> bool:
    """Whether the pool has these verdicts, each with its event, and nothing more is on its way."""
    if store.inbox.files():
        return False
    ready = store.labels.query(f"SELECT key, outlier FROM labels WHERE state = {LabelState.READY:d}")
    return dict(ready) == {f"id:{name}": outlier for name, outlier in verdicts.items()}


def label_violations(
    store: Store, verdicts: dict[str, bool], flagged: Sequence[Any], kept: pl.DataFrame
) -> Counter[str]:
    """What became of the labels in the pool, the snapshot, the count of verdicts and the active version."""
    rows = store.labels.query("SELECT key, outlier, state, source, known FROM labels")
    pool = {key.removeprefix("id:"): rest for key, *rest in rows}
    frauds = Counter(name for name, outlier in verdicts.items() if outlier)
    found: Counter[str] = Counter()
    found["labels lost"] = len(verdicts.keys() - pool.keys())
    found["labels that nobody sent"] = len(pool.keys() - verdicts.keys())

    copies = defaultdict(list)
    for row in kept.filter(pl.col("id").is_in(list(verdicts))).iter_rows(named=True):
        copies[row["id"]].append({name.removeprefix(FEATURE): row[name] for name in row if name.startswith(FEATURE)})
    for name in verdicts.keys() & pool.keys():
        outlier, state, source, known = pool[name]
        found["labels whose last verdict did not win"] += outlier != verdicts[name]
        joined = (state, source) == (LabelState.READY, KEPT)
        own = map(msgspec.json.encode, copies[name])  # as JSON, in which NaN equals NaN
        found["labels without their event"] += not (joined and msgspec.json.encode(decode_event(known).values) in own)

    reports, expected = (
        Counter(map(report_mark, store.snapshot.read().reports)),
        Counter(mark(f"id:{n}") for n in frauds),
    )
    found["reports lost"], found["reports too many"] = (expected - reports).total(), (reports - expected).total()

    flags = {key.removeprefix("id:"): outlier for key, outlier in store.labels.query("SELECT key, outlier FROM flags")}
    found["flags unknown to the pool"] = len(set(map(str, flagged)) - flags.keys())
    found["flags with a wrong verdict"] = sum(outlier != verdicts.get(name) for name, outlier in flags.items())
    [(counted,)] = store.labels.query("SELECT total(verdicts) FROM counted")
    found["verdicts not counted exactly once"] = abs(int(counted) - len(flags.keys() & verdicts.keys()))

    labelled = store.active().labelled()
    trained = Counter(labelled.ids[labelled.outlier].tolist())
    found["frauds that did not train exactly once"] = (frauds - trained).total() + (trained - frauds).total()
    return found


def score_violations(store: Store, kept: pl.DataFrame, undisturbed: pl.DataFrame) -> Counter[str]:
    """Whether each kept event has the features of an undisturbed run, reports aside, and its version's p-value."""
    schema = store.active().manifest().schema
    assert schema.entities is not None
    of_reports = [FEATURE + feature.name for feature in derived(schema.entities) if feature.is_report]
    columns = ["id", *(name for name in kept.columns if name.startswith(FEATURE) and name not in of_reports)]
    found: Counter[str] = Counter()
    same = kept.select(columns).hash_rows().is_in(undisturbed.select(columns).hash_rows().implode())
    found["events whose profile features differ"] = len(kept) - int(same.sum())
    for (number,), events in kept.group_by("model"):
        pipeline = store.load(int(str(number))).pipeline
        for part in events.iter_slices(50_000):
            p_values = pipeline.score(to_examples(schema, part).rows)[:, 0]
            found["p-values unlike their version's"] += int(np.count_nonzero(p_values != part["p_value"].to_numpy()))
    return found
