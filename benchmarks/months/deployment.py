"""One deployment: fit on three months, replay the next six, and count what was flagged week by week."""

import logging
import shutil
import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from benchmarks.months.scenarios import CHANGE_DAY, HISTORY_DAYS, STREAM_DAYS, Scenario, simulate
from stream_icp.conformal.procedures import Procedure
from stream_icp.demo.payments import AMOUNT, CARD, TERMINAL, TIME, Fraud, timestamp
from stream_icp.demo.simulation import ID_FIELD, LABEL_FIELD, LABEL_TIME_FIELD, write_history
from stream_icp.evaluation.deployment import Replayed
from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings, ModelSpec
from stream_icp.observer import Name, Observer
from stream_icp.policy import ALL_CAUSES
from stream_icp.store.version import Version
from stream_icp.streaming.replay.run import replay
from stream_icp.streaming.settings import StreamSettings
from stream_icp.training.fit import fit_table
from stream_icp.training.history.roles import Roles

_HOUR, _DAY, _WEEK = 3_600, 86_400, 7 * 86_400
REVIEW_DELAY = 4 * _HOUR
TOOLBOX = (
    ModelSpec(model="gaussian"),
    ModelSpec(model="lightgbm", params={"n_estimators": 50, "learning_rate": 0.15, "num_leaves": 8}),
)
"""Two quick models, since the benchmark refits over a thousand times."""
ROLES = Roles(time=TIME, entity=CARD, amount=AMOUNT, watch=(TERMINAL,), label_time=LABEL_TIME_FIELD)
_COMMON = StreamSettings(procedure=Procedure.ONLINE, keep_events=63 * _DAY, window=5_000, window_seconds=8 * _HOUR)
LEARNING = _COMMON.model_copy(update={"refit_interval": _WEEK, "recalibrate_every": _WEEK})


class Outcome(NamedTuple):
    """Counts for each week, and for the fraud that a scenario adds."""

    frauds: list[int]
    caught: list[int]
    cases: list[int]
    false_cases: list[int]
    added: tuple[int, int]
    """Caught, and in all."""
    versions: int
    warned: bool
    """Whether the worker said that it cannot tell drift from fraud."""


def fit(seed: int, folder: Path, toolbox: tuple[ModelSpec, ...] | None = TOOLBOX) -> None:
    """Make the store that every scenario of a seed starts from."""
    with TemporaryDirectory() as scratch:
        path = Path(scratch) / "history.csv"
        write_history(path, simulate(Scenario.NO_CHANGE, seed, range(HISTORY_DAYS)), timestamp(HISTORY_DAYS))
        settings = FitSettings(seed=seed, toolbox=toolbox)
        Store(folder).publish(fit_table(read_table(path), LABEL_FIELD, settings, ID_FIELD, roles=ROLES))


class Stream(NamedTuple):
    """The files of one scenario, and the truth of each event."""

    events: Path
    labels: Path
    week: NDArray[np.int64]
    fraud: NDArray[np.bool_]
    added: NDArray[np.bool_]
    """The fraud that the scenario adds: the new pattern, or the attack."""


def write_stream(scenario: Scenario, seed: int, folder: Path, days: int = STREAM_DAYS) -> Stream:
    """The labels include the chargebacks on history's payments that come after the fit."""
    start, encode = timestamp(HISTORY_DAYS), msgspec.json.Encoder().encode_lines
    payments = list(simulate(scenario, seed, range(HISTORY_DAYS + days)))
    stream = [each for each in payments if each.event[TIME] >= start]
    labels = [each.chargeback() for each in payments if each.reported_at and each.reported_at > start]
    (events_path := folder / "events.jsonl").write_bytes(encode([each.event for each in stream]))
    (labels_path := folder / "labels.jsonl").write_bytes(encode(labels))
    day = np.array([int(each.event[ID_FIELD].split("-")[1]) for each in stream])
    kind = np.array([str(each.pattern) for each in stream])
    attack = (kind == Fraud.CARD_TESTING) & (day == CHANGE_DAY)
    added = attack if scenario is Scenario.ATTACK else kind == Fraud.CASH_OUT
    return Stream(events_path, labels_path, (day - HISTORY_DAYS) // 7, kind != "None", added)


class ReplayWatch(Observer):
    versions, reached_ceiling = 0, False

    def version_adopted(self, version: Version, min_flags: int) -> None:
        self.versions += 1

    def gauge(self, name: Name, value: float, *labels: str) -> None:
        self.reached_ceiling |= name is Name.THRESHOLD_AT_CEILING and bool(value)


def deploy(fitted: Path, stream: Stream, verdicts: bool, learns: bool, settings: StreamSettings = LEARNING) -> Outcome:
    logging.getLogger("stream_icp").setLevel(logging.ERROR)
    with TemporaryDirectory() as scratch:
        store, output = Store(Path(shutil.copytree(fitted, Path(scratch, "store")))), Path(scratch, "output")
        causes = ALL_CAUSES if learns else ()
        watch, review_delay = ReplayWatch(), REVIEW_DELAY if verdicts else None
        replay(store, stream.events, stream.labels, output, settings, watch, review_delay=review_delay, causes=causes)
        replayed = Replayed.read(output, len(stream.fraud))
    flagged, case = replayed.flagged, replayed.caseload.case
    opens = case == np.arange(len(case))
    counted = stream.fraud, stream.fraud & flagged, opens, opens & ~np.isin(case, case[stream.fraud])
    frauds, caught, cases, false = (np.bincount(stream.week, each).astype(int).tolist() for each in counted)
    added = int(flagged[stream.added].sum()), int(stream.added.sum())
    return Outcome(frauds, caught, cases, false, added, watch.versions, watch.reached_ceiling)


MODES = list(product((True, False), repeat=2))
"""Whether there are verdicts, and whether the deployment learns."""


def outcomes(cache: Path, scenario: Scenario, seed: int) -> list[Outcome]:
    """One for each mode. They are kept in `cache`, so that a run that was cut short can go on."""
    if not (path := cache / f"{scenario.name}-{seed}.json").exists():
        with TemporaryDirectory() as scratch:
            stream = write_stream(scenario, seed, Path(scratch))
            path.write_bytes(
                msgspec.json.encode(
                    [deploy(cache / f"store-{seed}", stream, verdicts, learns) for verdicts, learns in MODES]
                )
            )
        print(f"{scenario}, seed {seed}: done", file=sys.stderr, flush=True)
    return msgspec.json.decode(path.read_bytes(), type=list[Outcome])


def fit_once(cache: Path, seed: int) -> None:
    if not (cache / f"store-{seed}").exists():
        fit(seed, cache / f"store-{seed}")
