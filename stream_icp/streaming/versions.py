"""Follow the store's pointer, and find the version of a window that is being rebuilt."""

import logging
import threading
from queue import Empty, SimpleQueue
from weakref import WeakValueDictionary

from stream_icp.conformal.online import shortfall
from stream_icp.conformal.procedures import min_flags
from stream_icp.errors import StoreError
from stream_icp.features.currencies import currency_warning, stored_currency_column
from stream_icp.feedback.clocks import Clock
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import ReadOptions
from stream_icp.observer import Name, Observer
from stream_icp.screening.context import online_terms, settings_for
from stream_icp.screening.scoring import Scorer
from stream_icp.streaming.settings import StreamSettings

logger = logging.getLogger(__name__)

LOOK_SECONDS = 0.5
RETRY_SECONDS = 60.0


class Versions:
    """The versions that a worker has loaded: `active` for new windows, and older ones for windows that are still open.

    A newer one loads in a thread, so the stream does not wait for it.
    """

    def __init__(
        self, store: Store, settings: StreamSettings, observer: Observer, clock: Clock, reading: ReadOptions
    ) -> None:
        self._store, self._settings, self._observer, self._clock = store, settings, observer, clock
        self._reading = reading
        self._in_use: WeakValueDictionary[int, Scorer] = WeakValueDictionary()
        self._loads: SimpleQueue[Scorer | Exception] = SimpleQueue()
        self._loading = False
        self._wanted: int | None = None
        self._next_look = self._next_try = 0.0
        self._adopt(self._scorer(None))
        version = self.active.version
        if settings.priority == "money" and (
            column := stored_currency_column(self.active.schema, version.calibration_rows)
        ):
            logger.warning("%s", currency_warning(column))

    def update(self) -> None:
        """Start loading a version that has become active, and adopt one that has loaded."""
        now = self._clock.now()
        if not self._loading and (now >= self._next_look or not self._clock.background):
            self._next_look = now + LOOK_SECONDS
            self._look(now)
        try:
            loaded = self._loads.get_nowait()
        except Empty:
            return
        self._loading = False
        if isinstance(loaded, Scorer) and _profiled(loaded) != _profiled(self.active):
            loaded = StoreError(f"Version {loaded.number} has other --entity profiles: restart the worker to serve it.")
        if isinstance(loaded, Scorer):
            if loaded.schema == self.active.schema:
                loaded.absence = self.active.absence
            self._adopt(loaded)
        else:
            logger.error("Keeping version %d. %s", self.active.number, loaded)
            self._observer.count(Name.MODEL_REFUSALS_TOTAL)
            self._next_try = now + RETRY_SECONDS

    def find(self, number: int, digest: str) -> Scorer | None:
        """The very version that began a window, unless it is gone."""
        try:
            found = self._in_use.get(number) or self._in_use.setdefault(number, self._scorer(number))
        except StoreError as error:
            logger.error("%s", error)
            return None
        return found if found.digest == digest and _profiled(found) in (None, _profiled(self.active)) else None

    def _look(self, now: float) -> None:
        try:
            wanted = self._store.pointer().version
        except (StoreError, OSError):
            wanted = None  # loading fails in the same way, and reports it
        retry_later = wanted == self._wanted and now < self._next_try
        self._wanted = wanted
        if wanted != self.active.number and not retry_later:
            self._loading = True
            if self._clock.background:
                threading.Thread(target=self._load, args=[wanted], name="stream-icp-load", daemon=True).start()
            else:
                self._load(wanted)

    def _scorer(self, number: int | None) -> Scorer:
        version = self._store.load(number)
        scorer = Scorer(version, self._reading)
        # Both are built here, away from the stream.
        if terms := online_terms(self._settings, version):
            scorer.forecast(terms)
        if self._settings.reasons:
            _ = scorer.explainer
        return scorer

    def _load(self, number: int | None) -> None:
        try:
            scorer = self._scorer(number)
            settings_for(self._settings, scorer.version.manifest)  # which refuses one that lacks, say, the amounts
            self._loads.put(scorer)
        except Exception as error:
            self._loads.put(error)

    def _adopt(self, scorer: Scorer) -> None:
        self.active = self._in_use[scorer.number] = scorer
        self._next_try = 0.0
        size, settings = scorer.pipeline.model.calibration_size, self._settings
        needed = min_flags(settings.window, size, settings.alpha)
        if settings.online:
            needed = 1
            logger.info("Version %d now scores events, and each is decided at once", scorer.number)
            advice = shortfall(size, settings.alpha, settings.confidence, settings.allowance)
            if advice and settings.budget is None:
                logger.warning("%s", advice)
        else:
            logger.info(
                "Version %d judges new windows; min_flags is %d for a window of %d",
                scorer.number,
                needed,
                settings.window,
            )
        self._observer.version_adopted(scorer.version, needed)


def _profiled(scorer: Scorer) -> tuple[str | None, ...] | None:
    """What a version's profiles are made of. A worker restores one kind when it starts, and keeps to it."""
    entities = scorer.schema.entities
    return (entities.entity, entities.time, entities.amount, entities.salt) if entities and entities.entity else None
