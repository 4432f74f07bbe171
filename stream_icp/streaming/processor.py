"""The loop: poll, screen, commit, learn."""

import logging
import threading
from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from stream_icp.errors import StoreError
from stream_icp.features.entities import sent_amounts, times_and_keys
from stream_icp.feedback.clocks import Clock, EventClock, WallClock
from stream_icp.feedback.loop import Feedback
from stream_icp.feedback.store import Store
from stream_icp.inputs.messages.decoded import Decoded
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import RegistryUnavailableError
from stream_icp.observer import Name, Observer
from stream_icp.policy import ALL_CAUSES, Cause
from stream_icp.screening.context import Context, settings_for
from stream_icp.screening.events import Events
from stream_icp.screening.scoring import Scorer
from stream_icp.screening.screen import NextEvents, Screened, screen
from stream_icp.screening.window import ClosedWindow
from stream_icp.streaming.alarms import Alarms
from stream_icp.streaming.connector import Batch, Checkpoint, CommitError, Connector, Output, Status
from stream_icp.streaming.contexts import Contexts
from stream_icp.streaming.deferrals import Deferrals
from stream_icp.streaming.group import GroupCheck
from stream_icp.streaming.keys import KeyCheck
from stream_icp.streaming.outages import Outages
from stream_icp.streaming.outputs.flags import FlagWriter
from stream_icp.streaming.outputs.kept import Keeper
from stream_icp.streaming.outputs.transaction import OutputTransaction
from stream_icp.streaming.partitions import Partitions
from stream_icp.streaming.profiles import PartitionProfiles
from stream_icp.streaming.queue_watch import QueueWatch
from stream_icp.streaming.refits import Refits
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.versions import Versions
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.2


class _Read(NamedTuple):
    """Messages, what they were decoded to, and the usable ones as screening takes them."""

    batch: Batch
    decoded: Decoded
    part: NextEvents


class Processor:
    """Screens what a connector delivers. It keeps nothing that the checkpoints and the store cannot give back.

    Its `clock` is by default the wall's if the connector can resume after a restart, and otherwise the events'.
    It makes versions only for the given `causes`, which an experiment may narrow.
    """

    def __init__(
        self,
        store: Store,
        connector: Connector,
        settings: StreamSettings,
        observer: Observer | None = None,
        clock: Clock | None = None,
        reading: ReadOptions = AUTOMATIC,
        causes: Collection[Cause] = ALL_CAUSES,
    ) -> None:
        resumable = connector.scope is not None
        self._clock = clock = clock or (WallClock() if resumable else EventClock())
        settings = settings_for(settings, store.active().manifest())
        self._connector, self._settings = connector, settings
        self._observer = observer = observer or Observer()
        self._versions = Versions(store, settings, observer, clock, reading)
        self._feedback = Feedback(store, settings, observer, clock, reading)
        self._refits = Refits(store, settings, observer, clock, partial(self._feedback.flush, for_refit=True), causes)
        self._contexts = Contexts(self._versions, self._feedback.snapshots, settings, clock)
        self._profiles, self._keys = None, None
        version = self._versions.active.version
        if (entities := version.pipeline.schema.entities) and entities.entity:
            self._profiles = PartitionProfiles(connector, settings.max_profiles, observer)
            self._keys = KeyCheck(entities.entity) if self._profiles.partitions > 1 else None
        self._partitions = Partitions(store, connector, settings, self._contexts, self._profiles)
        self._deferrals = Deferrals(connector, clock.now)
        self._outages = Outages(observer, patient=resumable)
        self._group = GroupCheck(store, observer)
        self._flags, self._keeper = (
            FlagWriter(settings.reasons, settings.redact, settings.redact_keys),
            Keeper(settings),
        )
        self._flags.check_priority(settings.priority, version.pipeline.schema)
        self._alarms, self._queue = Alarms(version, observer), QueueWatch(settings, observer)
        self._throttle = Throttle()
        self._labelled = False
        self._replays = clock.arrivals is not None
        self._feedback.start(version)

    def run(self, stop: threading.Event | None = None) -> None:
        """Work until `stop` is set, or until the input has ended and any refit has finished."""
        stop = stop or threading.Event()
        try:
            while not stop.is_set() and self.step():
                pass
            while self._refits.running and not stop.wait(POLL_SECONDS):
                self._refits.update(leads=True, alarms=self._group.alarms(self._alarms.state))
                self._observer.stepped()
        finally:
            self._refits.close()
            try:
                if self._connector.scope is None:  # nobody can resume these windows, however the run ended
                    transaction = self._begin()
                    for partition in self._partitions:
                        partition.close("end", transaction)
                    self._commit(transaction)
            finally:
                self._feedback.close(self._versions.active.version, self._alarms.feed_is_broken)

    def step(self) -> bool:
        """Poll once and commit what comes of it. Return whether more input may come."""
        self._follow_versions()
        polled = self._deferrals.poll(self._batch_size(), self._poll_timeout())
        status, transaction = self._connector.status(), self._begin()
        leads = self._leads(status)
        self._observer.count(Name.SKIPPED_EVENTS_TOTAL, sum(polled.skipped.values()))
        if polled.labels and not self._settings.frozen:
            self._store_labels(polled.labels, transaction)  # on disk before the commit below moves their offsets
        if self._replays:  # all that is due by now happens before the next event
            self._learn(leads, bool(polled.labels))
            self._follow_versions()
        elif polled.labels:
            self._feedback.update(leads, self._versions.active.version, self._alarms.feed_is_broken)
        self._partitions.reassign(polled, status, transaction)
        for partition in self._partitions:
            partition.close_if_due(transaction)
        self._screen(polled.events, transaction)
        for partition in self._partitions:
            if partition.rebuilding and not partition.deferred and partition.number in status.progress:
                partition.read_up_to(status.progress[partition.number].position, transaction)
        ended = polled.exhausted and not any(partition.deferred for partition in self._partitions)
        for partition in self._partitions if ended else ():
            partition.close("end", transaction)
        self._commit(transaction)
        if not self._replays:
            self._learn(leads, bool(polled.labels))
        self._queue.check(self._partitions.group, transaction.now)
        self._outages.expire(transaction.now)
        self._group.check(status.others, transaction.now)
        self._observer.stepped()
        return not ended

    def _follow_versions(self) -> None:
        self._versions.update()
        self._alarms.follow(self._versions.active.version)

    def _learn(self, leads: bool, labels_came: bool) -> None:
        self._feedback.update(leads, self._versions.active.version, self._alarms.take_breakage())
        self._refits.update(leads, labels_came, self._group.alarms(self._alarms.state))

    def _leads(self, status: Status) -> bool:
        """Whether this process joins labels and starts refits. A run on a file does so only if asked to learn."""
        recalibrates_alone = self._clock.follows_events and self._settings.recalibrate_every is not None
        return (status.leads or recalibrates_alone) and not self._settings.frozen

    def _begin(self) -> OutputTransaction:
        return OutputTransaction(self._connector, self._observer, self._throttle, self._clock.now())

    def _batch_size(self) -> int:
        """On files, a step is as long as a window when labels matter, so that they act alike for any batch size."""
        size, context = self._settings.batch_size, self._contexts.current()
        labels_matter = self._labelled and bool(context.terms or context.reports)
        if self._replays or not (labels_matter and self._clock.follows_events):
            return size
        if context.terms:  # whose windows also end by the events' time, which is not known before they are read
            return self._settings.window
        return min([size, *(partition.stream.room for partition in self._partitions)])

    def _poll_timeout(self) -> float:
        now = self._clock.now()
        waits = [deadline - now for each in self._partitions if (deadline := each.stream.deadline) is not None]
        return max(0.0, min([POLL_SECONDS, *waits]))

    def _store_labels(self, batches: list[Batch], transaction: OutputTransaction) -> None:
        self._labelled, waiting, version = True, set(), self._versions.active.version
        for batch in batches:
            if batch.partition not in waiting:
                offsets = {} if self._connector.scope is None else {batch.partition: batch.offsets[-1] + 1}
                try:
                    read = self._feedback.store_labels(batch.values, version, transaction.now, offsets)
                except (StoreError, OSError, RegistryUnavailableError) as error:
                    self._outages.began(error, batch, transaction.now)
                    waiting.add(batch.partition)
                else:
                    self._outages.ended(batch)
                    transaction.reject(batch, read.rejections, of_labels=True)
                    transaction.commit.labels[batch.partition] = Checkpoint(batch.offsets[-1] + 1)
                    for label, count in (("outlier", read.outliers), ("inlier", read.inliers)):
                        transaction.afterwards.append(partial(self._observer.count, Name.LABELS_TOTAL, count, label))
            if batch.partition in waiting:
                self._deferrals.labels(batch)

    def _screen(self, batches: list[Batch], transaction: OutputTransaction) -> None:
        """Screen all partitions together. Messages after the end of a window on an old context get another round."""
        current = self._contexts.current()
        while batches := [batch for batch in batches if batch.offsets]:
            reads, rest = [], []
            for batch in batches:
                if read := self._read(batch, current, transaction):
                    reads.append(read)
                    rest.append(batch.part(len(read.batch.offsets)))
            results = screen([each.part for each in reads], transaction.now, self._clock.arrivals)
            emitted: dict[Scorer, list[tuple[_Read, Screened]]] = defaultdict(list)
            for read, result in zip(reads, results, strict=True):
                batch, partition = read.batch, self._partitions[read.batch.partition]
                if self._keys and (wrong := self._keys.check(batch, result.events, transaction.now)):
                    transaction.afterwards.append(partial(self._observer.count, Name.MISKEYED_EVENTS_TOTAL, wrong))
                if not partition.rebuilding:
                    failures = {batch.offsets.index(offset): why for offset, why in result.failures.items()}
                    transaction.reject(batch, read.decoded.rejections | failures)
                    emitted[read.part.context.scorer].append((read, result))
                partition.advance(result.steps, read.part.end, transaction)
            transaction.afterwards += [partial(self._report, *each, transaction.now) for each in emitted.items()]
            batches = rest

    def _read(self, batch: Batch, current: Context, transaction: OutputTransaction) -> _Read | None:
        """Decode as much of a batch as has one context, or put all of it off while the registry is away."""
        partition = self._partitions[batch.partition]
        context, count = partition.claim(batch, current, transaction)
        claimed = batch.part(0, count)
        try:
            decoded = context.scorer.read(claimed.values)
        except RegistryUnavailableError as error:
            self._outages.began(error, batch, transaction.now)
            self._deferrals.events(batch)
            partition.deferred = True
            return None
        self._outages.ended(batch)
        partition.deferred = False
        if context is not current and context.scorer.schema.entities:  # later windows must get the current context
            in_time = partition.stream.in_time(times_and_keys(context.scorer.schema, decoded.rows)[0])
            if in_time < len(decoded.kept):
                if not (count := decoded.kept[in_time]):
                    partition.close("time", transaction)
                return self._read(batch.part(0, count or None), current, transaction)
        usable = claimed.take(decoded.kept) if decoded.rejections else claimed
        events = Events(usable.offsets, decoded.ids, decoded.rows, usable.values, usable.keys, usable.headers)
        broken = None
        if self._alarms.amounts and context.scorer.schema.entities:
            amounts = sent_amounts(context.scorer.schema, decoded.rows)
            broken = partition.without_amounts(usable.offsets, amounts, self._alarms.amounts)
        return _Read(claimed, decoded, NextEvents(partition.stream, context, events, claimed.offsets[-1] + 1, broken))

    def _commit(self, transaction: OutputTransaction) -> None:
        try:
            self._partitions.checkpoint(transaction, self._alarms.state)
            if not (transaction.commit.events or transaction.commit.labels):
                return
            if transaction.flagged:
                self._flags.write(transaction.flagged, self._connector.record_limit(Output.FLAGS), transaction.now)
            if transaction.closed:
                self._keep(transaction.closed)
            self._connector.commit(transaction.commit)
        except Exception as error:
            self._partitions.forget()
            self._deferrals.rewound()
            if not isinstance(error, CommitError):
                raise
            logger.warning("A commit failed, so its work will be done again: %s", error)
            self._observer.commit_ended(failed=True)
            return
        self._observer.commit_ended(failed=False)
        for action in transaction.afterwards:
            action()
        for closed in transaction.closed:
            self._observer.window_closed(closed.record)
            self._queue.window_closed(closed.record, transaction.now)

    def _keep(self, closed: list[ClosedWindow]) -> None:
        for each in (each for each in closed if each.events and len(each.events.originals)):
            self._feedback.keep(self._keeper.decided(each), each.window.context.terms)
        self._feedback.flush()

    def _report(self, scorer: Scorer, results: list[tuple[_Read, Screened]], read_at: float) -> None:
        """Tell the alarms and the observer of events whose scores have been committed."""
        for (batch, decoded, _), result in results:
            if (absent := scorer.absence.update(batch.values, decoded)) is not None:
                self._alarms.fields_absent(absent)
            self._flags.check_redaction(scorer, result.events)
            self._observer.count(Name.RETRIED_EVENTS_TOTAL, len(result.events) - len(result.events.originals))
            if len(result.events):
                self._observer.scored(result.events.scores[:, 0], self._clock.now() - (batch.sent_at or read_at))
        if len(events := Events.concat([each.events for _, each in results])):
            missing, unseen = scorer.pipeline.encoder.counts(events.rows)
            self._observer.by_field(Name.MISSING_VALUES_TOTAL, missing)
            self._observer.by_field(Name.UNSEEN_CATEGORIES_TOTAL, unseen)
            self._alarms.scored(scorer.version, events.without_retries())
