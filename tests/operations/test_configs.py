"""The files in docker/, checked without running a worker."""

import re
import subprocess
import tomllib

import pytest
import yaml

from devtools.kafka_jars import fetch_jars, missing_tools
from stream_icp.inputs.rejection import BENIGN
from stream_icp.observer import Name
from tests.operations.stack import COMPOSE, DOCKER, tool
from tests.support import ROOT, require

RULES = yaml.safe_load((DOCKER / "prometheus" / "alerts.yml").read_text())
ALERTS = {rule["alert"]: rule for group in RULES["groups"] for rule in group["rules"] if "alert" in rule}
RUNBOOK = (ROOT / "docs" / "runbook.md").read_text()
DOCKERFILE = (DOCKER / "Dockerfile").read_text()


def passes(*command):
    done = subprocess.run(command, cwd=DOCKER, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.prometheus
def test_prometheus_accepts_its_settings_and_rules():
    assert "rules found" in passes(tool("promtool"), "check", "config", "--lint-fatal", "prometheus/prometheus.yml")


@pytest.mark.prometheus
@pytest.mark.slow
def test_the_rules_pass_their_cases_and_each_alert_has_one():
    passes(tool("promtool"), "test", "rules", "prometheus/alerts.test.yml")
    assert set(re.findall(r'alertname="(\w+)"', (DOCKER / "prometheus" / "alerts.test.yml").read_text())) == set(ALERTS)


@pytest.mark.prometheus
@pytest.mark.parametrize(("severity", "receiver"), [("critical", "page"), ("warning", "ticket"), ("info", "inform")])
def test_alertmanager_routes_by_severity(severity, receiver):
    settings = "alertmanager/alertmanager.yml"
    passes(tool("amtool"), "check-config", settings)
    routed = passes(tool("amtool"), "config", "routes", "test", f"--config.file={settings}", f"severity={severity}")
    assert routed.strip() == receiver


def test_each_alert_links_to_its_runbook_entry():
    entries = dict(re.findall(r"^### (\w+)\n\n\*\*(\w+)\.\*\*", RUNBOOK, re.MULTILINE))
    assert entries == {name: rule["labels"]["severity"] for name, rule in ALERTS.items()}
    for name, rule in ALERTS.items():
        assert rule["annotations"]["runbook_url"] == f"docs/runbook.md#{name.lower()}"


def test_rules_and_docs_name_only_metrics_and_alerts_that_exist():
    pages = [ROOT / "docs" / f"{page}.md" for page in ("metrics", "serve", "runbook", "deployment", "drift")]
    text = "".join(path.read_text() for path in [*pages, *DOCKER.rglob("*.yml"), *DOCKER.rglob("*.json")])
    metrics = set(re.findall(r"(?<![:\w])stream_icp_\w+", text))
    assert metrics - {name.exposed for name in Name} == {
        f"stream_icp_{name}"
        for name in (
            "process_",
            "process_start_time_seconds",
            "p_value_bucket",
            "p_value_count",
            "latency_seconds_bucket",
            "serve_latency_seconds_bucket",
        )
    }
    assert set(re.findall(r"StreamICP\w+", text)) == set(ALERTS)


def test_the_dead_letter_alerts_spare_the_causes_that_readiness_spares():
    spared = re.findall(r'cause!~"(.*?)"', (DOCKER / "prometheus" / "alerts.yml").read_text())
    assert [set(causes.split("|")) for causes in spared] == [BENIGN] * 2


def test_compose_accepts_its_file():
    assert "worker-2" in passes(tool("docker-compose"), "config", "--services")


@pytest.mark.kafka
def test_kafka_accepts_the_compose_files_settings(tmp_path):
    """Formatting a broker's storage validates its settings and opens no port."""
    require(not missing_tools(), missing_tools())
    variables = COMPOSE["services"]["kafka"]["environment"] | {"KAFKA_LOG_DIRS": str(tmp_path / "data")}
    lines = [f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={value}" for name, value in variables.items()]
    settings = tmp_path / "server.properties"
    settings.write_text("\n".join(lines).replace("kafka:", "127.0.0.1:"))
    storage_tool = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{fetch_jars()}/*", "kafka.tools.StorageTool"]
    passes(*storage_tool, "format", f"--cluster-id={'c' * 21}A", f"--config={settings}")
    assert (tmp_path / "data" / "meta.properties").exists()


def test_the_dockerfile_passes_its_linter():
    passes(tool("hadolint"), "Dockerfile")


def test_ports_are_published_on_loopback_and_once_each():
    ports = [port.split(":") for service in COMPOSE["services"].values() for port in service.get("ports", [])]
    assert {host for host, _, _ in ports} == {"127.0.0.1"}
    assert len({outside for _, outside, _ in ports}) == len(ports)


def test_what_the_services_mount_and_wait_for_exists():
    for service in COMPOSE["services"].values():
        assert set(service.get("depends_on", [])) <= set(COMPOSE["services"])
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert (DOCKER / source).is_dir() if source.startswith("./") else source in COMPOSE["volumes"]


def test_prometheus_and_grafana_address_services_of_the_compose_file():
    listening = {
        f"{name}:{port.split(':')[2]}"
        for name, service in COMPOSE["services"].items()
        for port in service.get("ports", [])
    }
    text = "".join(path.read_text() for path in DOCKER.rglob("prometheus.yml"))
    assert set(re.findall(r"[\w-]+:\d{4}", text)) == listening - {"kafka:9092", "grafana:3000"}


def test_the_image_gets_the_whole_package_and_nothing_else():
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)
    copied = {source for sources in copies for source in sources.split()}
    ignored = [line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#")]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]

    assert all((ROOT / source).exists() for source in copied)
    assert ignored[0] == "*"
    assert {line[1:] for line in ignored if line.startswith("!")} == copied
    assert {"pyproject.toml", project["project"]["readme"], *(path.split("/")[0] for path in packages)} <= copied


def test_the_image_installs_extras_that_exist():
    extras = set(re.search(r'"\.\[(.*)\]"', DOCKERFILE)[1].split(","))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"fast", "registry", "serve"} <= extras <= project["optional-dependencies"].keys()


def test_the_image_does_not_run_as_root():
    assert int(re.findall(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE)[-1]) > 0
