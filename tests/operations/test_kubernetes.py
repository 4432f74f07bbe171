"""The manifests in docker/kubernetes, against Kubernetes' schemas, the image and the command line."""

import copy
import re

import kubernetes_validate
import pytest
import typer.main
import yaml

from stream_icp.cli.main import app
from tests.operations.stack import DOCKER
from tests.support import ROOT

RESOURCES = {
    f"{resource['kind']}/{resource['metadata']['name']}": resource
    for path in sorted((DOCKER / "kubernetes").glob("*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
}
PODS = {name: each["spec"]["template"] for name, each in RESOURCES.items() if "template" in each["spec"]}
USER = int(re.findall(r"^USER (\d+)$", (DOCKER / "Dockerfile").read_text(), re.MULTILINE)[-1])
BUILD = re.compile(r"docker build -f (\S+) -t (\S+) (\S+)$", re.MULTILINE)
BUILDS = BUILD.findall((ROOT / "docs" / "deployment.md").read_text())


def validate(resource):
    return kubernetes_validate.validate(resource, "1.33", strict=True)


@pytest.mark.parametrize("name", RESOURCES)
def test_the_schema_accepts_each_resource(name):
    assert validate(RESOURCES[name]) == "1.33"


def test_the_schema_would_refuse_a_misspelt_key():
    deployment = copy.deepcopy(RESOURCES["Deployment/stream-icp"])
    deployment["spec"]["template"]["spec"]["securityContext"]["fsgroup"] = USER
    with pytest.raises(kubernetes_validate.ValidationError, match="fsgroup"):
        validate(deployment)


@pytest.mark.parametrize("name", PODS)
def test_the_arguments_parse_and_the_images_user_can_write_the_store_unless_it_only_reads(name):
    pod = PODS[name]["spec"]
    (container,) = pod["containers"]
    command, *arguments = container["args"]
    given = typer.main.get_command(app).commands[command].make_context(command, arguments).params
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    writable = {
        each["mountPath"]: volumes[each["name"]] for each in container["volumeMounts"] if "readOnly" not in each
    }

    assert pod["securityContext"]["runAsUser"] == USER
    assert str(given["store"]) == "/data/store"
    assert writable.keys() == ({"/tmp"} if given.get("frozen") or command == "serve" else {"/tmp", "/data"})
    if "/data" in writable:
        assert pod["securityContext"]["fsGroup"] == USER
        assert f"PersistentVolumeClaim/{writable['/data']['persistentVolumeClaim']['claimName']}" in RESOURCES


@pytest.mark.parametrize(
    ("name", "flag"), [("stream-icp", "metrics"), ("stream-icp-frozen", "metrics"), ("stream-icp-serve", "listen")]
)
def test_probes_and_the_service_reach_the_port_that_is_served(name, flag):
    pod, service = PODS[f"Deployment/{name}"], RESOURCES[f"Service/{name}"]["spec"]
    (container,) = pod["spec"]["containers"]
    (port,) = container["ports"]

    assert f"--{flag}=0.0.0.0:{port['containerPort']}" in container["args"]
    assert [container[f"{probe}Probe"]["httpGet"] for probe in ("startup", "liveness", "readiness")] == [
        {"path": path, "port": port["name"]} for path in ("/healthz", "/healthz", "/readyz")
    ]
    assert (service["selector"], service["ports"][0]["targetPort"]) == (pod["metadata"]["labels"], port["name"])


def test_the_docs_build_each_image_that_a_manifest_names():
    named = {container["image"] for pod in PODS.values() for container in pod["spec"]["containers"]}
    assert named == {tag for _, tag, _ in BUILDS}


@pytest.mark.parametrize(("file", "tag", "context"), BUILDS)
def test_a_documented_build_has_its_base_and_all_that_it_copies(file, tag, context):
    dockerfile = (ROOT / file).read_text()
    earlier = [each for _, each, _ in BUILDS[: BUILDS.index((file, tag, context))]]
    copied = set(" ".join(re.findall(r"^COPY (?!--from)(?:--\S+ )*(.+) \S+$", dockerfile, re.MULTILINE)).split())
    admitted = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE) if context == "." else ["."]

    assert BUILD.findall(dockerfile) == [(file, tag, context)]
    assert set(re.findall(r"^FROM (stream-icp\S*)", dockerfile, re.MULTILINE)) <= set(earlier)
    assert copied and copied <= set(admitted)
