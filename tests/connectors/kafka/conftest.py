import pytest

from devtools.kafka_jars import missing_tools
from tests.connectors.kafka.driver import start_worker
from tests.connectors.kafka.secured import SecuredBroker
from tests.support import require


@pytest.fixture(params=["kafka-python", "confluent"])
def client(request):
    return request.param


@pytest.fixture
def join(client):
    """Start workers, and close them after the test."""
    drivers = []

    def start(cluster, topic, **options):
        drivers.append(start_worker(cluster, topic, client, **options))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.close()


@pytest.fixture(scope="package")
def own_broker(tmp_path_factory):
    """A broker that these tests may stop, unlike the shared one."""
    require(not missing_tools(), missing_tools())
    with SecuredBroker(tmp_path_factory.mktemp("secured")) as started:
        yield started


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr("stream_icp_connectors.kafka.monitor._INTERVAL", 0.25)
    monkeypatch.setattr("stream_icp_connectors.kafka.assignment._IDLE_SECONDS", 0.3)
