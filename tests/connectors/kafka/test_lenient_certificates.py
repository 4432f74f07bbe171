"""An authority without key usage, at each place where a worker checks a server's certificate."""

import ssl

import pytest
from stream_icp_connectors.kafka.client import ClientError
from stream_icp_connectors.kafka.credentials import Credentials
from stream_icp_connectors.kafka.options import parse_options

from stream_icp.errors import InputError
from stream_icp.inputs.messages import registry as registry_client
from stream_icp.inputs.messages.wire import Wire
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import RegistryUnavailableError
from stream_icp.tls import client_context
from tests.connectors.kafka.secured import PASSWORD, make_certificates
from tests.connectors.kafka.token_server import TokenServer
from tests.inputs.registry import LoopbackRegistry
from tests.stores import command

ADVICE = "does not include key usage.*set `lenient_certificates = true`"
LOGIN = {"username": "analyst", "password_env": "BROKER_PASSWORD"}


@pytest.fixture
def strict(monkeypatch):
    """Give an earlier Python the default of 3.13. A later one is left as it is."""
    default = ssl.create_default_context

    def strict_default(*arguments, **named):
        context = default(*arguments, **named)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    if not default().verify_flags & ssl.VERIFY_X509_STRICT:
        monkeypatch.setattr(ssl, "create_default_context", strict_default)


@pytest.fixture(autouse=True)
def _password(monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", PASSWORD)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    make_certificates(folder := tmp_path_factory.mktemp("certificates"))
    return folder


@pytest.fixture(params=["schema registry", "token server"])
def ask(request, certificates, monkeypatch, strict):
    """A function that says whether it got the server's answer, trusting one authority."""
    monkeypatch.setattr(registry_client, "PATIENCE", 600)

    def read_message(authority, lenient, host="127.0.0.1"):
        url, trusted = server.url.replace("127.0.0.1", host), str(certificates / authority)
        options = ReadOptions(schema_registry=url, schema_registry_ca=trusted, lenient_certificates=lenient)
        wires.append(Wire(options, None))  # kept, so that one with other settings could be given its registry
        return wires[-1].json(b"\0\0\0\0\1{}") == b"{}"

    def fetch_token(authority, lenient, host="127.0.0.1"):
        url = server.url.replace("127.0.0.1", host)
        sasl = LOGIN | {"mechanism": "OAUTHBEARER", "token_url": url, "scope": "payments"}
        options = {"tls": {"ca_file": certificates / authority}, "sasl": sasl, "lenient_certificates": lenient}
        tokens = Credentials(parse_options({"bootstrap": host, "topic": "payments"} | options)).tokens
        return tokens.token()[0] == server.issued[-1]

    wires = []
    if request.param == "schema registry":
        with LoopbackRegistry(certificate=certificates / "keystore.pem") as server:
            server.schemas.append({"schemaType": "JSON", "schema": "{}"})
            yield read_message
    else:
        with TokenServer(certificates) as server:
            yield fetch_token


def test_the_authority_is_refused_with_advice_and_accepted_with_the_setting(ask):
    assert ask("ca.pem", lenient=False)
    assert ask("lax-ca.pem", lenient=True)
    with pytest.raises((RegistryUnavailableError, ClientError), match=ADVICE):
        ask("lax-ca.pem", lenient=False)


@pytest.mark.parametrize("lenient", [False, True])
def test_another_authority_is_refused_without_that_advice(ask, lenient):
    with pytest.raises((RegistryUnavailableError, ClientError), match="unable to get local issuer") as raised:
        ask("other-ca.pem", lenient)
    assert "lenient_certificates" not in str(raised.value)


def test_the_host_name_is_still_verified(ask):
    with pytest.raises((RegistryUnavailableError, ClientError), match="Hostname mismatch") as raised:
        ask("lax-ca.pem", lenient=True, host="localhost")
    assert "lenient_certificates" not in str(raised.value)


def test_without_the_setting_python_decides():
    assert client_context(None, lenient=False).verify_flags == ssl.create_default_context().verify_flags


def test_the_setting_is_not_stored_with_labels():
    assert ReadOptions(lenient_certificates=True).stored() == ReadOptions().stored()
    assert b"lenient" not in ReadOptions().stored()


def test_the_command_passes_the_setting_to_the_kafka_connector(strict, certificates, store, tmp_path, capsys):
    """The token server is asked before any broker, and its status shows that the handshake passed."""
    with TokenServer(certificates) as server:
        server.status = 403
        tables = f"""
            [kafka.tls]
            ca_file = "{certificates / "lax-ca.pem"}"
            [kafka.sasl]
            mechanism = "OAUTHBEARER"
            username = "analyst"
            password_env = "BROKER_PASSWORD"
            token_url = "{server.url}"
        """
        address = f"127.0.0.1:{server.server_port}"
        for setting, said in [("", "set `lenient_certificates = true`"), ("lenient_certificates = true", "403")]:
            (config := tmp_path / "config.toml").write_text(setting + tables)
            assert (
                command("run", "--store", store.path, "--bootstrap", address, "--topic", "t", "--config", config) == 2
            )
            assert said in " ".join(capsys.readouterr().err.replace(address, "").split())


@pytest.mark.kafka
@pytest.mark.slow
def test_a_real_broker(strict, own_broker, join, client):
    topic = own_broker.cluster.create_topic()
    own_broker.cluster.produce(topic, [b"1"])

    def read(authority, host="127.0.0.1", **options):
        options |= {"bootstrap": f"{host}:{own_broker.ports['SASL_SSL']}", "sasl": LOGIN}
        worker = join(own_broker.cluster, topic, tls={"ca_file": own_broker.certificates / authority}, **options)
        return worker.reading(1).values

    if client == "kafka-python":
        with pytest.raises(InputError, match=ADVICE):
            read("lax-ca.pem")
    else:  # librdkafka checks brokers itself, and never strictly
        assert read("lax-ca.pem", group=f"{topic}.default") == [b"1"]
    assert read("lax-ca.pem", lenient_certificates=True) == [b"1"]
    for authority, host in [("other-ca.pem", "127.0.0.1"), ("lax-ca.pem", "localhost")]:
        with pytest.raises(InputError, match="TLS handshake failed") as raised:
            read(authority, host, lenient_certificates=True)
        assert "lenient_certificates" not in str(raised.value)
