"""Secrets that are rotated under a running worker, on a real broker."""

import logging
import shutil
import time
import uuid
from contextlib import suppress

import pytest
from confluent_kafka.admin import AdminClient, ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from stream_icp.streaming.connector import Checkpoint, CommitError
from tests.connectors.kafka.driver import kafka_python_is_slow
from tests.connectors.kafka.secured import KEY_PASSWORD, PASSWORD, sign_certificate
from tests.connectors.kafka.token_server import TokenServer

pytestmark = [pytest.mark.kafka, pytest.mark.slow]

ROTATED = "pa55-after-rotation"


@pytest.fixture
def topic(own_broker, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr("stream_icp_connectors.kafka.rotation._INTERVAL", 0.2)
    topic = own_broker.cluster.create_topic()
    own_broker.cluster.produce(topic, [b"1"])
    yield topic
    assert "pa55" not in "\n".join(record.getMessage() for record in caplog.get_records("call"))


@pytest.fixture
def secret(tmp_path):
    (tmp_path / "secret").write_text(PASSWORD)
    return tmp_path / "secret"


def score(worker, number):
    """Commit that event. After a commit that was not confirmed, the checkpoint says whether it took effect."""
    value = str(number).encode()

    def committed():
        with suppress(CommitError):
            if value in worker.values:
                worker.commit([value], {0: Checkpoint(number)})
                return True
        return worker.checkpoints.get(0) == Checkpoint(number)

    worker.until(committed)


def goes_on(worker, cluster, topic):
    """The worker, which has committed one event, scores a second, and neither twice."""
    cluster.produce(topic, [b"2"])
    score(worker, 2)
    assert cluster.read_json(f"{topic}.scores", 2) == [1, 2]


def set_password(cluster, user, password):
    admin = AdminClient(cluster.config)
    change = UserScramCredentialUpsertion(
        user, ScramCredentialInfo(ScramMechanism.SCRAM_SHA_256, 4096), password.encode()
    )
    admin.alter_user_scram_credentials([change])[user].result(60)
    cluster.create_topic()  # Once the broker knows a later topic, it knows the password.


def scram_worker(broker, join, topic, secret):
    user = uuid.uuid4().hex
    set_password(broker.cluster, user, PASSWORD)
    sasl = {"mechanism": "SCRAM-SHA-256", "username": user, "password_file": secret}
    worker = join(broker.cluster, topic, bootstrap=broker.address("SASL_PLAINTEXT"), sasl=sasl, session_timeout=10)
    worker.keeping_profiles().reading(1).commit([b"1"], {0: Checkpoint(1)}, profiles={b"card": b"profile"})
    return worker, user


@kafka_python_is_slow
def test_a_password_whose_file_changes_first_is_taken_once_the_broker_has_it(own_broker, join, topic, secret, caplog):
    worker, user = scram_worker(own_broker, join, topic, secret)

    secret.write_text(ROTATED)
    worker.until(lambda: "do not work yet" in caplog.text)
    assert (worker.assignments, worker.status().connected) == ([0], True)
    set_password(own_broker.cluster, user, ROTATED)
    worker.reassigned(1)

    assert (worker.checkpoints, worker.profiles) == ({0: Checkpoint(1)}, {0: {b"card": b"profile"}})
    goes_on(worker, own_broker.cluster, topic)
    assert caplog.text.count("do not work yet") == 1


def test_a_worker_whose_password_is_refused_goes_on_once_its_file_has_changed(own_broker, join, topic, secret):
    worker, user = scram_worker(own_broker, join, topic, secret)

    set_password(own_broker.cluster, user, ROTATED)
    own_broker.stop()  # A login lasts as long as its connection.
    own_broker.start()
    worker.until(lambda: not worker.status().connected)
    secret.write_text(ROTATED)

    goes_on(worker, own_broker.cluster, topic)


@kafka_python_is_slow
def test_a_new_certificate_is_taken_once_its_key_and_password_have_come(own_broker, join, topic, secret, caplog):
    folder = shutil.copytree(own_broker.certificates, secret.parent / "tls", ignore=shutil.ignore_patterns("data"))
    secret.write_text(KEY_PASSWORD)
    files = {"ca_file": "ca.pem", "cert_file": "worker.pem", "key_file": "worker.key"}
    tls = {setting: folder / name for setting, name in files.items()} | {"key_password_file": secret}
    worker = join(own_broker.cluster, topic, bootstrap=own_broker.address("SSL"), tls=tls).reading(1)
    worker.commit([b"1"], {0: Checkpoint(1)})

    sign_certificate(folder, "worker", ROTATED)
    worker.until(lambda: "an encrypted key needs its password" in caplog.text)
    secret.write_text(ROTATED)

    goes_on(worker.reassigned(1), own_broker.cluster, topic)


@pytest.mark.parametrize("client", ["kafka-python", pytest.param("confluent", marks=pytest.mark.slow)])
@pytest.mark.parametrize("late", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["in time", "after expiry"])
def test_an_oauth_secret_is_read_again_when_it_is_refused(own_broker, join, topic, secret, late):
    with TokenServer(own_broker.certificates) as server:
        server.lifetime = 4
        sasl = {"mechanism": "OAUTHBEARER", "username": "analyst", "password_file": secret}
        sasl |= {"token_url": server.url, "scope": "payments"}
        options = {"tls": {"ca_file": own_broker.certificates / "ca.pem"}, "sasl": sasl, "transaction_timeout": 10}
        worker = join(own_broker.cluster, topic, bootstrap=own_broker.address("SASL_SSL"), **options)
        score(worker, 1)  # On a busy machine, so short a token can expire during a login.

        server.secret, server.lifetime, file_changes_at = ROTATED, 3600, time.monotonic() + 6 * late
        issued = len(server.issued)
        worker.until(lambda: time.monotonic() >= file_changes_at)
        secret.write_text(ROTATED)

        worker.until(lambda: len(server.issued) > issued)
        goes_on(worker, own_broker.cluster, topic)
