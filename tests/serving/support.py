"""A server without HTTP, in this process."""

import json
import time

from stream_icp.inputs.options import AUTOMATIC
from stream_icp.serving.metrics import ServerMetrics
from stream_icp.serving.service import ScreenService
from stream_icp.streaming.settings import StreamSettings
from tests.cli.test_meaning import EVENTS, LATER
from tests.stores import command, messages, write_lines

__all__ = ["EVENTS", "LATER"]


class Desk:
    def __init__(self, store, follower=None, reading=AUTOMATIC, **settings):
        settings = StreamSettings(**{"procedure": "online", "reasons": 3} | settings)
        self.metrics = ServerMetrics(lambda: self.service.state.stale_seconds)
        self.service = ScreenService(store, settings, reading, self.metrics, follower)

    def replies(self, bodies):
        return [(reply.status, json.loads(reply.body)) for reply in self.service.answer(bodies)]

    def ask(self, *events):
        replies = self.replies(messages(events))
        assert {status for status, _ in replies} == {200}, replies
        return [answer for _, answer in replies]

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"stream_icp_{name}", labels)

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            self.service.keep_up()
            time.sleep(0.01)


def refit(store, folder, rows):
    """Report the frauds among some labelled rows, and make a version that has learned them."""
    labels = write_lines(folder / "labels.jsonl", [row for row in rows if row["is_fraud"]])
    assert command("refit", "--store", store.path, "--labels", labels) == 0


def contents(store):
    return {path: path.read_bytes() for path in store.path.rglob("*") if path.is_file()}
