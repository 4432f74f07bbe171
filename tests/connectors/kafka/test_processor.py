"""The real processor on the real connector, in this process."""

import json

import pytest

from devtools.worker import wait_until
from stream_icp.feedback.clocks import WallClock
from stream_icp.streaming.connector import CommitError
from stream_icp.streaming.processor import Processor
from stream_icp.streaming.settings import StreamSettings
from tests.connectors.kafka.driver import kafka_python_is_slow
from tests.stores import payments, transactions

pytestmark = [pytest.mark.kafka, kafka_python_is_slow]


def processor_of(store, driver, **settings):
    return Processor(
        store, driver.connector, StreamSettings(window_seconds=600, **settings), clock=WallClock(background=False)
    )


def catch_up(processor, driver, end):
    def caught_up():
        processor.step()
        return driver.status().progress.get(0) == (end, end) and driver.status().lag == 0

    wait_until(caught_up, f"{end} events were screened", 90)


def test_after_the_topic_is_created_again_every_event_is_in_one_window_with_a_name_of_its_own(broker, store, join):
    topic = broker.create_topic()
    events = [each.event for each in transactions(130)]
    broker.produce(topic, events[:50])
    driver = join(broker, topic, transaction_timeout=10)
    processor = processor_of(store, driver, window=40)
    catch_up(processor, driver, 50)

    broker.delete_topic(topic)
    broker.produce(broker.create_topic(1, topic), events[50:])
    catch_up(processor, driver, 80)

    assert [score["id"] for score in broker.read_json(f"{topic}.scores", 130)] == [event["id"] for event in events]
    windows = broker.read_json(f"{topic}.windows", 4)
    assert [window["size"] for window in windows] == [40, 10, 40, 40]
    assert len({window["window"] for window in windows}) == 4


def test_profiles_give_the_same_scores_after_a_restart_and_a_failed_commit(broker, raw, join, monkeypatch):
    events = [each.event for each in payments(3)][:300]
    keys = [str(event["card"]).encode() for event in events]
    calm, troubled = broker.create_topic(), broker.create_topic()

    def screen(topic, driver, processor, part):
        broker.produce(topic, events[part], keys=keys[part])
        catch_up(processor, driver, part.stop)

    driver = join(broker, calm)
    screen(calm, driver, processor_of(raw, driver, window=40), slice(0, 300))
    driver = join(broker, troubled)
    screen(troubled, driver, processor_of(raw, driver, window=40), slice(0, 100))
    driver.close()
    driver = join(broker, troubled)
    processor = processor_of(raw, driver, window=40)
    screen(troubled, driver, processor, slice(100, 190))

    def fail_once(commit):
        monkeypatch.undo()
        commit.records.append((commit.records[0][0], 0, [b"x" * 1_100_000]))
        with pytest.raises(CommitError) as caught:
            driver.connector.commit(commit)
        raise caught.value

    monkeypatch.setattr(driver.connector, "commit", fail_once)
    screen(troubled, driver, processor, slice(190, 300))

    expected, found = (broker.read(f"{topic}.scores", 300) for topic in (calm, troubled))
    assert [json.loads(each.value()) for each in found] == [json.loads(each.value()) for each in expected]
    assert [each.key() for each in found] == keys
    assert broker.read(f"{troubled}.profiles")


def test_a_group_that_starts_over_at_the_latest_event_does_not_go_back_when_its_worker_restarts(broker, store, join):
    topic, events = broker.create_topic(), [each.event for each in transactions(60)]
    broker.produce(topic, events[:50])
    driver = join(broker, topic, start="latest", ran_before=lambda _: True)
    catch_up(processor_of(store, driver), driver, 50)
    driver.close()

    broker.produce(topic, events[50:])
    driver = join(broker, topic)
    catch_up(processor_of(store, driver), driver, 60)
    assert [score["id"] for score in broker.read_json(f"{topic}.scores", 10)] == [event["id"] for event in events[50:]]
