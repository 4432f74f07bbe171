"""A broker with TLS, SASL and access control, and the certificates that go with it."""

import shutil
import subprocess

from devtools.broker import HOST, Broker, free_port
from devtools.cluster import Cluster
from tests.support import require

PASSWORD = "pa55 w0rd-of-analyst"
KEY_PASSWORD = "pa55-of-the-key"
_NEW = "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
_SIGNED = f"{_NEW} -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"


def _openssl(folder, arguments):
    subprocess.run(["openssl", *arguments.split()], cwd=folder, check=True, capture_output=True)


def sign_certificate(folder, name, password):
    _openssl(folder, f"{_SIGNED} -passout pass:{password} -subj /CN={name} -keyout {name}.key -out {name}.pem")


def make_certificates(folder):
    """`lax-ca.pem` has the name and the key of `ca.pem`, and so vouches for the same servers, but has no key usage."""
    require(shutil.which("openssl"), "the TLS tests need openssl")
    for name in ("ca", "other-ca"):
        _openssl(
            folder, f"{_NEW} -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem -addext keyUsage=keyCertSign"
        )
    _openssl(folder, "req -x509 -days 2 -key ca.key -subj /CN=ca -out lax-ca.pem")
    _openssl(
        folder, f"{_SIGNED} -nodes -subj /CN=broker -keyout broker.key -out broker.pem -addext subjectAltName=IP:{HOST}"
    )
    sign_certificate(folder, "worker", KEY_PASSWORD)
    (folder / "keystore.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())


class SecuredBroker(Broker):
    """The SSL listener demands a client certificate. The user `analyst` may do whatever no access rule covers."""

    def __init__(self, folder):
        make_certificates(folder)
        self.certificates = folder
        self.ports = {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
        properties = {
            "log.cleaner.backoff.ms": "200",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": str(folder / "keystore.pem"),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": str(folder / "ca.pem"),
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found": "true",
            "super.users": "User:ANONYMOUS",
        }
        package = "org.apache.kafka.common.security"
        scram = f"{package}.scram.ScramLoginModule required;"
        plain = f'{package}.plain.PlainLoginModule required user_analyst="{PASSWORD}";'
        for listener in ("sasl_ssl", "sasl_plaintext"):
            for mechanism, module in {"plain": plain, "scram-sha-256": scram, "scram-sha-512": scram}.items():
                properties[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = module
        # This login module makes the broker check tokens that are not signed.
        module = f'{package}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker"'
        for listener in ("sasl_ssl", "sasl_plaintext"):
            properties[f"listener.name.{listener}.oauthbearer.sasl.jaas.config"] = (
                f'{module} unsecuredValidatorRequiredScope="payments";'
            )
            properties[f"listener.name.{listener}.oauthbearer.connections.max.reauth.ms"] = "3600000"
        users = [f"--add-scram=SCRAM-SHA-{bits}=[name=analyst,password={PASSWORD}]" for bits in (256, 512)]
        super().__init__(folder, listeners=self.ports, properties=properties, format_options=users)
        self.cluster = Cluster(self.bootstrap)

    def address(self, protocol):
        return f"{HOST}:{self.ports[protocol]}"
