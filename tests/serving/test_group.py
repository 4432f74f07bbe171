"""Replicas and workers as processes, on a real broker, with simulated payments."""

from contextlib import ExitStack

import pytest

from devtools.serve import ServeProcess
from devtools.worker import Worker, wait_until
from tests.serving.support import EVENTS, LATER, refit

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

PARTITIONS = 4


class Shop:
    def __init__(self, broker, store, folder, processes, client):
        self.broker, self.topic = broker, broker.create_topic(PARTITIONS)
        self._settings = {"store": store.path, "bootstrap": broker.bootstrap, "topic": self.topic, "client": client}
        self._folder, self._processes, self.started = folder, processes, 0
        self.sent, self.answers = 0, []

    def worker(self, **settings):
        return self._start(
            Worker, {"budget": 20, "window": 70, "refit_after": 10**6, "refit_seconds": 10**6} | settings
        )

    def replica(self, **settings):
        return self._start(ServeProcess, settings)

    def send(self, count):
        events, self.sent = EVENTS[self.sent : self.sent + count], self.sent + count
        self.broker.produce(self.topic, events, keys=[event["card"].encode() for event in events])

    def check_out(self, replica, rounds=6):
        """Ask about each run of payments by different cards, and then send it."""
        for _ in range(rounds):
            replica.catch_up()
            cards = set()
            while (event := EVENTS[self.sent + len(cards)])["card"] not in cards:
                self.answers.append(replica.screen(event))
                cards.add(event["card"])
            self.send(len(cards))

    def scores(self, at_least=None):
        return {each["id"]: each for each in self.broker.read_json(f"{self.topic}.scores", at_least or self.sent)}

    def require_the_workers_p_values(self, scores=None):
        scores = scores or self.scores()
        assert len(self.answers) > 30
        assert [(each["model"], each["p_value"]) for each in self.answers] == [
            (scores[each["id"]]["model"], scores[each["id"]]["p_value"]) for each in self.answers
        ]

    def _start(self, kind, settings):
        self.started += 1
        log = self._folder / f"{kind.__name__}-{self.started}.log"
        return self._processes.enter_context(kind(log, self._settings | settings))


@pytest.fixture
def shop(broker, blatant, tmp_path, request):
    with ExitStack() as processes:
        yield Shop(broker, blatant, tmp_path, processes, getattr(request, "param", "confluent"))


@pytest.mark.parametrize("shop", ["confluent", "kafka-python"], indirect=True)
def test_a_replica_gives_the_workers_p_values_also_after_both_are_killed(shop):
    workers, group = [shop.worker(), shop.worker()], f"stream-icp.{shop.topic}"
    shop.send(1000)
    shop.scores()
    wait_until(lambda: len(shop.broker.members(group)) == 2, "both workers had joined")
    shop.check_out(replica := shop.replica())

    replica.kill()
    shop.send(700)
    workers[0].kill()
    shop.send(700)
    shop.check_out(replica := shop.replica())
    shop.scores()
    shop.check_out(replica)

    shop.require_the_workers_p_values()
    wait_until(lambda: list(shop.broker.members(group)) == [workers[1].name], "the worker was the only member")
    assert "for a budget of 20 cases a day" in replica.log and "ERROR" not in replica.log
    replica.terminate()


def test_a_replica_takes_the_groups_reports_and_version(shop, blatant, tmp_path):
    shop.worker(window_seconds=0.2, keep_events="30d")
    shop.send(2000)
    shop.scores()
    replica = shop.replica()
    probe = EVENTS[2000] | {"id": None}
    replica.catch_up()
    before = replica.screen(probe)["p_value"]
    same_terminal = [row | {"is_fraud": 1} for row in LATER[:2000] if row["terminal"] == probe["terminal"]]
    shop.broker.produce(f"{shop.topic}.labels", same_terminal)
    wait_until(lambda: replica.screen(probe)["p_value"] != before, "the reports counted")

    refit(blatant, tmp_path, LATER[:2000])
    wait_until(lambda: replica.screen(probe)["model"] == 2, "the replica had version 2")
    wait_until(lambda: "Version 2 now scores" in (tmp_path / "Worker-1.log").read_text(), "the worker had it")
    shop.check_out(replica)
    shop.require_the_workers_p_values()


def test_a_replica_may_start_before_its_group_and_starts_over_with_it(shop):
    shop.send(500)
    shop.check_out(replica := shop.replica(), 3)
    assert "has no offsets" in replica.log
    worker = shop.worker()
    shop.scores()
    shop.check_out(replica, 3)
    shop.require_the_workers_p_values()

    worker.terminate()
    shop.broker.delete_group(f"stream-icp.{shop.topic}")
    scored, shop.answers = shop.sent, []
    shop.send(800)
    caught_up = replica.log.count("Caught up")
    shop.worker(start="latest")
    wait_until(lambda: replica.log.count("Caught up") > caught_up, "the replica had started over")
    shop.check_out(replica)
    shop.require_the_workers_p_values(shop.scores(scored + len(shop.answers)))


def test_a_replica_with_a_wrong_group_never_gets_ready(shop):
    shop.worker()
    shop.send(10)
    shop.scores()
    replica = shop.replica(group="mistyped")
    wait_until(lambda: "has no offsets: start its workers, or check --group" in replica.log, "it said why")
    wait_until(lambda: replica.metric("serve_stale_seconds") > 4, "it had had time to catch up")
    assert (replica.request("GET", "/readyz")[0], replica.request("POST", "/screen", b"{}")[0]) == (503, 503)
