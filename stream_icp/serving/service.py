"""All of a server but HTTP: its versions and reports, what it decides by, and its answers."""

import time

from stream_icp.feedback.clocks import WallClock
from stream_icp.feedback.snapshot_reader import SnapshotReader
from stream_icp.feedback.store import Store
from stream_icp.inputs.options import ReadOptions
from stream_icp.observer import Observer
from stream_icp.serving.alone import OwnStream
from stream_icp.serving.replica import Replica
from stream_icp.serving.responder import Responder
from stream_icp.serving.state import ServerState
from stream_icp.serving.watch import RequestWatch
from stream_icp.streaming.alarms import Alarms
from stream_icp.streaming.contexts import Contexts
from stream_icp.streaming.follower import Follower
from stream_icp.streaming.group import GroupCheck
from stream_icp.streaming.settings import StreamSettings
from stream_icp.streaming.versions import Versions
from stream_icp.throttle import Throttle

_LOOK_SECONDS = 0.1


class ScreenService:
    """One thread calls `answer`, and another `keep_up`, over and over. It only reads the store.

    With a `follower` it is a replica of that group, and otherwise alone.
    """

    def __init__(
        self,
        store: Store,
        settings: StreamSettings,
        reading: ReadOptions,
        observer: Observer,
        follower: Follower | None = None,
    ) -> None:
        clock, self._observer, self._looks = WallClock(), observer, Throttle(_LOOK_SECONDS)
        self._versions = Versions(store, settings, observer, clock, reading)
        self._snapshots = SnapshotReader(store.snapshot, observer)
        self._snapshots.refresh()
        contexts = Contexts(self._versions, self._snapshots, settings, clock)
        alarms = Alarms(self._versions.active.version, observer)
        self.state: ServerState
        if follower is None:
            self.state = OwnStream(contexts, settings, alarms, observer)
        else:
            self.state = Replica(follower, contexts, settings, alarms, GroupCheck(store, observer), observer)
        self._watch = RequestWatch(alarms)
        self.answer = Responder(self.state, settings, self._watch, observer).answer

    def keep_up(self) -> None:
        """Take in new versions, reports and events of the topic, or wait a moment."""
        if self._looks.admits(time.monotonic()):
            self._versions.update()
            self._snapshots.refresh_in_background(self._versions.active.version)
            self._watch.catch_up(self._versions.active)
        self._observer.stepped()
        self.state.keep_up()
