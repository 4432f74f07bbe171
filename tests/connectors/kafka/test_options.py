import pytest
import stream_icp_connectors.kafka as package
from stream_icp_connectors.kafka.credentials import Credentials
from stream_icp_connectors.kafka.options import parse_options

from stream_icp.errors import InputError


def parse(**options):
    return parse_options({"bootstrap": "127.0.0.1:9092", "topic": "payments", **options})


def test_defaults():
    options = parse(group=None, client=None)

    assert (options.group_id, options.client, options.security_protocol) == ("stream-icp.payments", "auto", "PLAINTEXT")
    assert options.exactly_once


@pytest.mark.parametrize(
    "start", ["2025-06-30", "2025-06-30T00:00:00Z", "2025-06-30 02:00+02:00", "1751241600", 1751241600000]
)
def test_a_start_time_is_in_utc_unless_it_says_otherwise(start):
    assert parse(start=start).start.timestamp() == 1751241600


def test_values_from_the_environment_are_text():
    options = parse(session_timeout="30", create_topics="false", tls="true", bootstrap="a:1, [::1]:2")

    assert (options.session_timeout, options.create_topics, options.security_protocol) == (30, False, "SSL")
    assert options.bootstrap == "a:1,[::1]:2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sesion_timeout": 5}, "kafka.sesion_timeout is not a setting; there are .*session_timeout"),
        ({"tls": {"ca": "x"}}, "kafka.tls.ca is not a setting; there are ca_file"),
        ({"tls": {"ca_file": "absent.pem"}}, "kafka.tls.ca_file"),
        ({"tls": {"cert_file": __file__}}, "cert_file and key_file together"),
        ({"bootstrap": "kafka://broker:9092"}, "HOST:PORT"),
        ({"bootstrap": "broker:99999"}, "HOST:PORT"),
        ({"topic": "my topic"}, "a topic name has"),
        ({"topic": None}, "topic.*required"),
        ({"output_prefix": "a b"}, "output_prefix is not usable: a topic name has"),
        ({"topic": "a.scores", "output_prefix": "a"}, "both the input and an output"),
        ({"start": "yesterday"}, "start is not usable: expected earliest, latest"),
        ({"start": "1234"}, "start is not usable"),
        ({"sasl": {"mechanism": "oauthbearer", "username": "u", "password_env": "P"}}, "needs a token_url"),
        ({"sasl": {"username": "u", "password_env": "P", "scope": "s"}}, "need mechanism"),
        ({"client": "java"}, "kafka-python"),
        ({"delivery": "twice"}, "at-least-once"),
        ({"session_timeout": 0}, "kafka.session_timeout"),
        ({"session_timeout": 400}, "max_poll_interval must be at least"),
        ({"producer": {"acks": 0}}, "acks cannot be set here: the delivery guarantee"),
        ({"producer": {"topic.request.required.acks": 0}}, "delivery guarantee"),
        ({"consumer": {"isolation_level": "read_uncommitted"}}, "delivery guarantee"),
        ({"common": {"enable": {"auto": {"commit": True}}}}, "delivery guarantee"),
        ({"consumer": {"max.poll.interval.ms": 1}}, "use kafka.max_poll_interval"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        parse(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"sasl": {"username": "u", "password": "hunter2"}},
        {"sasl": {"username": "u", "password_env": "hunter2"}},
        {"sasl": {"username": "u", "password_file": "hunter2"}},
        {"sasl": "hunter2"},
        {"common": {"sasl.password": "hunter2"}},
        {"bootstrap": "u:hunter2@broker:9092"},
    ],
)
def test_a_misplaced_secret_is_refused_without_being_shown(options):
    with pytest.raises(InputError) as caught:
        Credentials(parse(**options))

    assert "hunter2" not in str(caught.value)


def test_secrets_are_read_from_files_and_hidden(tmp_path):
    (tmp_path / "password").write_text("hunter 2\r\n")
    sasl = {"username": "u", "password_file": tmp_path / "password"}

    credentials = Credentials(parse(sasl=sasl, common={"sasl.oauthbearer.client.secret": "sesame"}))

    assert credentials.password == "hunter 2"
    assert credentials.hide("tried hunter 2\nand sesame") == "tried *** and ***"


def test_the_client_follows_what_is_installed(monkeypatch):
    credentials = Credentials(parse())
    assert package._choose_client(parse(), credentials).name == "confluent-kafka"

    monkeypatch.setattr(package, "find_spec", lambda _: None)

    assert package._choose_client(parse(), credentials).name == "kafka-python"
    with pytest.raises(InputError, match="pip install confluent-kafka"):
        package._choose_client(parse(client="confluent"), credentials)
