"""Three real Apache Kafka brokers on loopback, which lose nothing and go on serving when any one is killed."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, PartitionMetadata  # type: ignore[attr-defined]

from devtools.broker import Broker, Quorum
from devtools.cluster import Cluster

NODES = 3
_PROPERTIES = {
    "default.replication.factor": "3",
    "min.insync.replicas": "2",
    "offsets.topic.replication.factor": "3",
    "offsets.topic.num.partitions": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
    "transaction.state.log.num.partitions": "3",
    # A dead broker is noticed in 3 s, not 9, and one that is back soon leads its share of the partitions again.
    "broker.session.timeout.ms": "3000",
    "broker.heartbeat.interval.ms": "500",
    "leader.imbalance.check.interval.seconds": "10",
    "replica.fetch.backoff.ms": "200",
}


@contextmanager
def replicated_brokers(folder: Path) -> Iterator[list[Broker]]:
    """A KRaft cluster with replication 3 and at least 2 replicas in sync. Each broker is a controller too."""
    quorum = Quorum(NODES)
    brokers = [
        Broker(folder / f"node-{node}", properties=_PROPERTIES, quorum=quorum, node=node) for node in quorum.ports
    ]
    with ExitStack() as stack:
        for broker in brokers:
            stack.push(broker)
        with ThreadPoolExecutor(NODES) as pool:  # none is ready before a majority runs
            list(pool.map(Broker.start, brokers))
        yield brokers


def cluster_of(brokers: Sequence[Broker]) -> Cluster:
    return Cluster(",".join(broker.bootstrap for broker in brokers))


def partitions_of(cluster: Cluster) -> dict[str, list[PartitionMetadata]]:
    """The leader and replicas of each partition, by topic, Kafka's own included. Empty when no broker answers."""
    admin = AdminClient(cluster.config)
    try:
        topics = admin.list_topics(timeout=5).topics
    except KafkaException:
        return {}
    return {name: list(topic.partitions.values()) for name, topic in topics.items()}


def in_sync(cluster: Cluster) -> bool:
    """Whether every replica of every partition has caught up."""
    partitions = [each for topic in partitions_of(cluster).values() for each in topic]
    return bool(partitions) and all(each.leader >= 0 and len(each.isrs) == len(each.replicas) for each in partitions)
