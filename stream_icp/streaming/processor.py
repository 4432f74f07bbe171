"""The loop: poll, score, judge, commit."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.store.store import Store
from stream_icp.streaming.checkpoint import read_open_window
from stream_icp.streaming.connector import Batch, Checkpoint, CommitError, Connector, Polled
from stream_icp.streaming.dead_letters import Notices
from stream_icp.streaming.observer import Observer
from stream_icp.streaming.partition import Partition
from stream_icp.streaming.refits import Refits
from stream_icp.streaming.scoring import BatchScorer, ScoredBatches
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.transaction import Transaction
from stream_icp.streaming.versions import Versions

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.2


class Processor:
    """Screens what a connector delivers. It keeps nothing that the checkpoints and the store cannot give back.

    `clock` gives Unix time. Without `background`, refits and loads happen inside `step`, so a run is repeatable.
    """

    def __init__(
        self,
        store: Store,
        connector: Connector,
        settings: StreamSettings,
        observer: Observer | None = None,
        clock: Callable[[], float] = time.time,
        background: bool = True,
        reading: ReadOptions = AUTOMATIC,
    ) -> None:
        self._store, self._connector, self._settings, self._clock = store, connector, settings, clock
        self._observer = observer or Observer()
        self._versions = Versions(store, settings, self._observer, clock, background, reading)
        self._refits = Refits(store, settings, self._observer, clock, background)
        self._notices = Notices()
        self._partitions: dict[int, Partition] = {}

    def run(self, stop: threading.Event | None = None) -> None:
        """Work until `stop` is set, or until the input has ended and any refit has finished."""
        stop = stop or threading.Event()
        try:
            while not stop.is_set() and self.step():
                pass
            while self._refits.running and not stop.wait(POLL_SECONDS):
                self._refits.tend(leads=True)
                self._observer.stepped()
        finally:
            self._refits.close()
            if self._connector.scope is None:  # nobody can resume these windows, however the run ended
                transaction = self._begin()
                self._close_all(transaction)
                self._commit(transaction)

    def step(self) -> bool:
        """Poll once and commit what comes of it. Return whether more input may come."""
        self._versions.tend()
        polled = self._connector.poll(self._settings.batch_size, self._patience())
        status = self._connector.status()
        transaction = self._begin()
        self._reassign(polled)
        for batch in polled.labels:
            self._store_labels(batch, transaction)  # on disk before the commit below moves their offsets
        for partition in self._partitions.values():
            partition.close_if_due(transaction)
        self._screen(polled.events, transaction)
        for partition in self._partitions.values():
            if partition.rebuilding and partition.number in status.progress:
                partition.read_up_to(status.progress[partition.number].position, transaction)
        if polled.exhausted:
            self._close_all(transaction)
        self._commit(transaction)
        self._refits.tend(status.leads, labels_came=bool(polled.labels))
        self._observer.stepped()
        return not polled.exhausted

    def _begin(self) -> Transaction:
        return Transaction(self._connector, self._observer, self._notices, self._clock())

    def _patience(self) -> float:
        now = self._clock()
        waits = [deadline - now for each in self._partitions.values() if (deadline := each.deadline) is not None]
        return max(0.0, min([POLL_SECONDS, *waits]))

    def _reassign(self, polled: Polled) -> None:
        for number in polled.revoked:
            self._partitions.pop(number, None)
        for number, checkpoint in polled.assigned.items():
            partition = self._partitions[number] = Partition(number, self._settings, self._connector.partitioned)
            if checkpoint and (state := read_open_window(checkpoint)):
                scorer = self._versions.find(state.model, state.digest) or self._versions.active
                partition.rebuild(checkpoint.offset, state, scorer)

    def _store_labels(self, batch: Batch, transaction: Transaction) -> None:
        intake, limit = self._versions.active.labels, self._settings.max_labels
        outliers, inliers, rejections = intake.take(batch, self._store.labels, transaction.now, limit)
        transaction.reject(batch, rejections, of_labels=True)
        transaction.commit.labels[batch.partition] = Checkpoint(batch.offsets[-1] + 1)
        transaction.afterwards.append(partial(self._observer.labelled, outliers, inliers))

    def _screen(self, batches: list[Batch], transaction: Transaction) -> None:
        """Score in rounds, one call for each version. Another round follows when an old version's window ends."""
        while batches := [batch for batch in batches if batch.offsets]:
            claims: dict[tuple[BatchScorer, bool], list[Batch]] = defaultdict(list)
            rest = []
            for batch in batches:
                partition = self._partitions[batch.partition]
                scorer, count = partition.claim(batch, self._versions.active, transaction)
                claims[scorer, partition.rebuilding is not None].append(batch.part(0, count))
                rest.append(batch.part(count))
            for (scorer, silent), claimed in claims.items():
                scored = scorer.score(claimed)
                for batch, (events, rejections) in zip(claimed, scored.batches, strict=True):
                    transaction.reject(batch, {} if silent else rejections)
                    self._partitions[batch.partition].take(events, batch.offsets[-1] + 1, scorer, transaction)
                if not silent and len(scored.rows):
                    sent_at = min(batch.sent_at or transaction.now for batch in claimed)
                    transaction.afterwards.append(partial(self._report, scorer, scored, sent_at))
            batches = rest

    def _close_all(self, transaction: Transaction) -> None:
        for partition in self._partitions.values():
            partition.close("end", transaction)

    def _commit(self, transaction: Transaction) -> None:
        if not (transaction.commit.events or transaction.commit.labels):
            return
        for number in transaction.commit.events:
            self._pin(self._partitions[number], transaction)
        try:
            self._connector.commit(transaction.commit)
        except Exception as error:
            self._partitions.clear()  # they are ahead of what was committed
            if not isinstance(error, CommitError):
                raise
            logger.warning("A commit failed, so its work will be done again: %s", error)
            self._observer.commit_failed()
            return
        for action in transaction.afterwards:
            action()

    def _pin(self, partition: Partition, transaction: Transaction) -> None:
        """Keep the version of an open window from being pruned, even while no worker runs."""
        scope, window = self._connector.scope, partition.window
        if scope is None or window is None or window.scorer.number == partition.pinned:
            return
        holder, partition.pinned = f"{scope}/{partition.number}", window.scorer.number
        self._store.pins.add(holder, partition.pinned)
        transaction.afterwards.append(partial(self._store.pins.release_others, holder, partition.pinned))

    def _report(self, scorer: BatchScorer, scored: ScoredBatches, sent_at: float) -> None:
        self._observer.scored(scored.p_values, self._clock() - sent_at)
        self._observer.rows_scored(scorer.version, scored.rows, scored.p_values)
