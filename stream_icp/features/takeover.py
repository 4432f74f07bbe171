"""Which record an event goes on from: the stream's own, or one that its version stored."""

from collections.abc import Sequence
from math import inf
from typing import Self

from stream_icp.features.decay import DAY
from stream_icp.features.history import HistoryProfiles
from stream_icp.features.records import RecordFormat, shifted, times_of
from stream_icp.features.unobserved import Beginning, Stretch, unobserved_within


class Takeover:
    """A stream's view of a version's profiles, as they were when the stream took over from them at `since`.

    What a version has carried forward since then, the stream has counted itself or is still to count. Leaving that out
    keeps a new version from changing the features of a running worker.
    """

    def __init__(
        self, form: RecordFormat, history: HistoryProfiles, since: float, unobserved: Sequence[Stretch]
    ) -> None:
        self._form, self._history, self._since, self.unobserved = form, history, since, unobserved
        self.current_from = max([history.end, *(until for _, until in unobserved)])
        """A stream's record from this time on, in the right layout, needs no look here."""

    @classmethod
    def at(cls, beginning: Beginning, form: RecordFormat, history: HistoryProfiles) -> Self:
        """For a stream that began so. A history from a later `fit` may have observed what the stream did not."""
        since = -inf if beginning.since is None else beginning.since
        unobserved = [stretch for stretch in history.unobserved if stretch[1] <= since]
        if since > history.carried_end + DAY:  # a rollback, to a version that has carried less
            unobserved.append((history.carried_end, since))
        if beginning.unobserved and beginning.unobserved[1] > history.end:
            unobserved.append((max(beginning.unobserved[0], history.end), beginning.unobserved[1]))
        return cls(form, history, since, unobserved)

    def record(self, own: bytes | None, key: int, time: float) -> tuple[bytes, float]:
        """The record for an entity's event, in the layout of the version that scores it; and the record's clock."""
        form, record = self._form, own or self._form.new
        clock, returned = times_of(record)
        if clock < self._history.end or not form.wrote(record):
            stored = self._history.record(key, self._since if time > self._since else -inf) or form.new
            if times_of(stored)[0] > clock:  # a newer history may know more than the changelog
                record, (clock, returned) = stored, times_of(stored)
            elif not form.wrote(record):
                record = form.joined(activity_of=record, habits_of=stored)
        if self.unobserved and (skipped := unobserved_within(self.unobserved, max(clock, returned), time)):
            return shifted(record, skipped), clock + skipped
        return record, clock
