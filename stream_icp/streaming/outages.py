"""Tell the log and the observer when the store or the schema registry goes away, and when it is back."""

import logging

from stream_icp.inputs.rejection import RegistryUnavailableError
from stream_icp.observer import Name, Observer
from stream_icp.streaming.connector import Batch
from stream_icp.streaming.deferrals import RETRY_SECONDS
from stream_icp.throttle import Throttle

logger = logging.getLogger(__name__)

_FORGOTTEN_SECONDS = 15 * RETRY_SECONDS
"""A partition that has not been tried again for this long has moved to another worker."""


class Outages:
    """Which partitions wait, and for what. A run that is not `patient` cannot be resumed, so it ends instead."""

    def __init__(self, observer: Observer, patient: bool) -> None:
        self._observer, self._patient = observer, patient
        self._waiting: dict[tuple[str, int], tuple[bool, float]] = {}
        """For each partition, whether it waits for the registry rather than the store, and its latest try."""
        self._throttle = Throttle()

    def began(self, error: Exception, batch: Batch, now: float) -> None:
        """A batch could not be worked on."""
        if not self._patient:
            raise error
        self._waiting[batch.source, batch.partition] = isinstance(error, RegistryUnavailableError), now
        if self._throttle.admits(now):
            logger.error("Messages of %s wait, uncommitted, and are tried again. %s", batch.source, error)
        self._tell()

    def ended(self, batch: Batch) -> None:
        """A batch was worked on."""
        if self._waiting.pop((batch.source, batch.partition), None):
            logger.info("Partition %d of %s is read again", batch.partition, batch.source)
            self._tell()

    def expire(self, now: float) -> None:
        """Forget the partitions that are no longer this worker's."""
        if gone := [key for key, (_, tried) in self._waiting.items() if now - tried > _FORGOTTEN_SECONDS]:
            for key in gone:
                del self._waiting[key]
            self._tell()

    def _tell(self) -> None:
        causes = {registry for registry, _ in self._waiting.values()}
        self._observer.gauge(Name.REGISTRY_REACHABLE, True not in causes)
        self._observer.gauge(Name.STORE_WRITABLE, False not in causes, "labels")
