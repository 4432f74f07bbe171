"""TLS, SASL and access rules, on a real broker."""

import logging
import time
from contextlib import suppress

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Checkpoint, CommitError, Output
from tests.connectors.kafka.secured import KEY_PASSWORD, PASSWORD
from tests.connectors.kafka.token_server import TokenServer

pytestmark = [pytest.mark.kafka, pytest.mark.slow]


@pytest.fixture
def connect(own_broker, join, monkeypatch, caplog):
    """Start a worker on one of the secured listeners. Afterwards, no log line at any level may hold a secret."""
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)
    monkeypatch.setenv("KEY_PASSWORD", KEY_PASSWORD)
    monkeypatch.chdir(own_broker.certificates)
    topic = own_broker.cluster.create_topic()
    own_broker.cluster.produce(topic, [b'"a card number"'])

    def start(protocol, **options):
        return join(own_broker.cluster, topic, bootstrap=own_broker.address(protocol), **options)

    start.topic = topic
    yield start
    logged = "\n".join(record.getMessage() for record in caplog.get_records("call"))
    assert "pa55" not in logged
    assert "card number" not in logged


def login(mechanism="PLAIN"):
    return {"mechanism": mechanism, "username": "analyst", "password_env": "BROKER_PASSWORD"}


def deny(cluster, kind, prefix, operation):
    """Allow the user everything on the names with this prefix, but one operation."""

    def rule(kind, name, operation, permission):
        pattern = ResourcePatternType.LITERAL if kind == ResourceType.BROKER else ResourcePatternType.PREFIXED
        return AclBinding(kind, name, pattern, "User:analyst", "*", operation, permission)

    rules = [
        rule(kind, prefix, AclOperation.ALL, AclPermissionType.ALLOW),
        rule(kind, prefix, operation, AclPermissionType.DENY),
        # The right to create topics on the whole cluster would override a rule for one topic.
        rule(ResourceType.BROKER, "kafka-cluster", AclOperation.CREATE, AclPermissionType.DENY),
    ]
    admin = AdminClient(cluster.config)
    for created in admin.create_acls(rules).values():
        created.result(60)
    # Once the broker knows a later topic, it knows the rules.
    cluster.create_topic()


TRUST = {"ca_file": "ca.pem"}
IDENTITY = {**TRUST, "cert_file": "worker.pem", "key_file": "worker.key", "key_password_env": "KEY_PASSWORD"}


@pytest.mark.parametrize(
    ("protocol", "options"),
    [
        ("SSL", {"tls": IDENTITY}),
        ("SASL_SSL", {"tls": TRUST, "sasl": login("PLAIN")}),
        ("SASL_SSL", {"tls": TRUST, "sasl": login("SCRAM-SHA-512")}),
        ("SASL_PLAINTEXT", {"sasl": login("SCRAM-SHA-256")}),
    ],
)
def test_a_worker_reads_and_commits(own_broker, connect, protocol, options):
    worker = connect(protocol, **options).reading(1)

    worker.commit(worker.values, {0: Checkpoint(1)})

    assert own_broker.cluster.read_json(f"{connect.topic}.scores", 1) == ["a card number"]


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256"])
def test_a_wrong_password(connect, monkeypatch, capfd, mechanism):
    monkeypatch.setenv("BROKER_PASSWORD", "pa55-but-wrong")

    with pytest.raises(InputError, match="password or mechanism is wrong") as caught:
        connect("SASL_SSL", tls=TRUST, sasl=login(mechanism))

    assert "pa55" not in str(caught.value)
    assert capfd.readouterr().err == ""


def test_a_broker_signed_by_an_unknown_authority(connect):
    with pytest.raises(InputError, match=r"TLS handshake failed.*certificate"):
        connect("SASL_SSL", tls={"ca_file": "other-ca.pem"}, sasl=login())


def test_the_host_name_is_checked_unless_switched_off(own_broker, connect, join):
    options = {"bootstrap": f"localhost:{own_broker.ports['SASL_SSL']}", "sasl": login()}

    with pytest.raises(InputError, match="TLS handshake failed"):
        join(own_broker.cluster, connect.topic, tls=TRUST, **options)
    assert join(own_broker.cluster, connect.topic, tls={**TRUST, "check_hostname": False}, **options).reading(1).values


def test_a_missing_login(connect):
    with pytest.raises(InputError, match=r"kafka\.sasl"):
        connect("SASL_PLAINTEXT", connect_timeout=2)


def test_a_wrong_key_password(connect, monkeypatch):
    monkeypatch.setenv("KEY_PASSWORD", "pa55-but-wrong")

    with pytest.raises(InputError, match="an encrypted key needs its password"):
        connect("SSL", tls=IDENTITY)


@pytest.mark.parametrize(
    ("kind", "name", "operation", "message"),
    [
        (ResourceType.TOPIC, "{}.scores", AclOperation.WRITE, "write to the output topics"),
        (ResourceType.TOPIC, "{}.flags", AclOperation.CREATE, r"Create these topics: .*\.flags"),
        (ResourceType.GROUP, "stream-icp.{}", AclOperation.READ, "consumer group"),
        (ResourceType.TRANSACTIONAL_ID, "stream-icp.{}", AclOperation.WRITE, "transactional ids"),
    ],
    ids=["write", "create", "group", "transaction"],
)
def test_a_missing_permission_is_named(own_broker, connect, kind, name, operation, message):
    deny(own_broker.cluster, kind, name.format(connect.topic), operation)

    with pytest.raises(InputError, match=message):
        connect("SASL_PLAINTEXT", sasl=login("SCRAM-SHA-256")).reading(1).commit([b"1"], {0: Checkpoint(1)})


def test_without_leave_to_read_the_size_limits_the_default_is_assumed(own_broker, connect):
    deny(own_broker.cluster, ResourceType.TOPIC, connect.topic, AclOperation.DESCRIBE_CONFIGS)

    worker = connect("SASL_PLAINTEXT", sasl=login("SCRAM-SHA-256")).reading(1)
    worker.commit([b"1"], {0: Checkpoint(1)})

    assert 1_000_000 < worker.connector.record_limit(Output.FLAGS) < 1_048_588


@pytest.mark.parametrize("records", [[b"x" * 200] * 1000, [b"x" * 100_000]], ids=["many", "one"])
def test_a_size_limit_that_may_not_be_read_is_found_by_trying(own_broker, connect, records):
    cluster, scores = own_broker.cluster, f"{connect.topic}.scores"
    cluster.create_topic(1, scores, {"max.message.bytes": "65536"})
    deny(cluster, ResourceType.TOPIC, scores, AclOperation.DESCRIBE_CONFIGS)
    worker = connect("SASL_PLAINTEXT", sasl=login("SCRAM-SHA-256")).reading(1)

    for _ in range(4):
        fitting = [record[: worker.connector.record_limit(Output.SCORES)] for record in records]
        try:
            worker.commit(fitting, {0: Checkpoint(1)})
            break
        except CommitError:
            assert worker.reassigned(1).reading(1).status().lag == 1

    assert worker.status().lag == 0
    assert [message.value() for message in cluster.read(scores, len(records))] == fitting
    assert len(fitting[0]) >= min(len(records[0]), 40_000)


def test_a_worker_that_may_not_read_the_outputs_still_starts_a_new_group(own_broker, connect):
    own_broker.cluster.produce(own_broker.cluster.create_topic(1, f"{connect.topic}.windows"), [{}])
    deny(own_broker.cluster, ResourceType.TOPIC, f"{connect.topic}.windows", AclOperation.READ)
    deny(own_broker.cluster, ResourceType.TOPIC, f"{connect.topic}.profiles", AclOperation.ALL)

    assert connect("SASL_PLAINTEXT", sasl=login("SCRAM-SHA-256")).reading(1).checkpoints == {0: None}


@pytest.fixture
def tokens(own_broker, caplog):
    with TokenServer(own_broker.certificates) as server:
        yield server
    logged = "\n".join(record.getMessage() for record in caplog.get_records("call"))
    assert not any(token in logged for token in server.issued)


def oauth(server, **changes):
    return {"tls": TRUST, "sasl": {**login("OAUTHBEARER"), "token_url": server.url, "scope": "payments", **changes}}


def test_a_worker_logs_in_with_one_token(own_broker, connect, tokens):
    worker = connect("SASL_SSL", **oauth(tokens, extensions={"logicalCluster": "a"})).reading(1)

    worker.commit(worker.values, {0: Checkpoint(1)})

    assert own_broker.cluster.read_json(f"{connect.topic}.scores", 1) == ["a card number"]
    assert len(tokens.issued) == 1


def test_an_idle_worker_outlives_its_tokens_and_an_outage_of_their_server(own_broker, connect, tokens):
    tokens.lifetime = 4
    worker = connect("SASL_SSL", transaction_timeout=10, **oauth(tokens)).reading(1)
    worker.until(lambda: len(tokens.issued) >= 2)
    tokens.status, back_at = 503, time.monotonic() + 5
    worker.until(lambda: time.monotonic() > back_at)
    tokens.status, tokens.lifetime = 200, 3600
    own_broker.cluster.produce(connect.topic, [b"2"])

    def committed():
        with suppress(CommitError):
            if len(worker.values) == 2:
                worker.commit([b"2"], {0: Checkpoint(2)})
                return True
        return False

    worker.until(committed)
    assert own_broker.cluster.read_json(f"{connect.topic}.scores", 1) == [2]


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"username": "stranger"}, 200, "the token server answered 401; check username"),
        # The broker closes the connection as it refuses, and a busy client may see only that.
        ({"scope": "other"}, 200, r"check kafka\.sasl|or kafka\.sasl .*disconnected"),
        ({}, 302, "token_url answered 302"),
        ({}, 202, "did not answer with an access token"),
    ],
    ids=["unknown client", "refused by the broker", "redirect", "no token"],
)
def test_a_failed_login_with_a_token_is_named(connect, tokens, capfd, changes, status, message):
    tokens.status = status

    with pytest.raises(InputError, match=message) as caught:
        connect("SASL_SSL", **oauth(tokens, **changes))

    assert not any(secret in str(caught.value) for secret in ["pa55", *tokens.issued])
    assert capfd.readouterr().err == ""
