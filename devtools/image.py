"""Build the two images and run their entry points against a real broker, without a container engine or a pull.

    python -m devtools.image

It needs root on Debian, with buildah and mmdebstrap. A base made from this machine's apt sources stands in for the one
that the Dockerfile names. The images hold this machine's pip settings, so they are deleted at the end.
"""

import configparser
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil

from devtools.broker import HOST, Broker, free_port
from devtools.cluster import Cluster
from devtools.worker import wait_until
from stream_icp.demo.payments import simulate_payments

ROOT = Path(__file__).parent.parent
USER = 10001
EVENTS = 5000
TAG, FROZEN_TAG = "stream-icp:0.1.0", "stream-icp-with-store:1"
_BASE_PACKAGES = "python3,python3-venv,python3-pip,python-is-python3,ca-certificates"
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class CheckError(Exception):
    """The image cannot be built, or does not behave as a worker should."""


def output_of(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
    if done.returncode:
        raise CheckError(f"`{' '.join(map(str, command))}` failed:\n{(done.stdout + done.stderr)[-3000:]}")
    return done.stdout.strip()


class Image:
    """The project's image in a storage of its own under `folder`, with a volume as its /data."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._buildah = ["buildah", f"--root={folder}/images", f"--runroot={folder}/run", "--storage-driver=vfs"]
        self._make_base()
        self._container = self._build("docker/Dockerfile", TAG, ROOT)
        self.entry_point = self._inspect("{{range .OCIv1.Config.Entrypoint}}{{println .}}{{end}}").splitlines()
        # As an engine does, make the volume like the directory that it covers.
        covered = Path(output_of(*self._buildah, "mount", self._container), "data").stat()
        self.volume = folder / "volume"
        self.volume.mkdir(covered.st_mode & 0o777)
        os.chown(self.volume, covered.st_uid, covered.st_gid)

    def sizes(self) -> str:
        return output_of(*self._buildah, "images", "--format={{.Name}}: {{.Size}}")

    def command(self, *words: str) -> list[str]:
        """What runs `words` in the container, as the image's own user and with its environment."""
        return [*self._buildah, "run", "--isolation=chroot", f"--volume={self.volume}:/data", self._container, *words]

    def with_store(self, store: Path) -> list[str]:
        """Build the image that holds `store`, and return what runs its entry point without a volume."""
        container = self._build("docker/kubernetes/frozen.Dockerfile", FROZEN_TAG, store)
        return [*self._buildah, "run", "--isolation=chroot", container, *self.entry_point]

    def _build(self, dockerfile: str, tag: str, context: Path) -> str:
        """Build an image, and return the name of a container of it."""
        options = ["--isolation=chroot", "--pull-never", f"--file={ROOT / dockerfile}", f"--tag={tag}"]
        output_of(*self._buildah, "build", *options, context)
        return output_of(*self._buildah, "from", "--pull-never", tag)

    def _inspect(self, template: str) -> str:
        return output_of(*self._buildah, "inspect", "--type=image", f"--format={template}", TAG)

    def _make_base(self) -> None:
        apt_settings, archive = self._folder / "apt.conf", self._folder / "base.tar"
        apt_settings.write_text(output_of("apt-config", "dump", "Acquire") + "\n")
        suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
        options = ["--variant=minbase", f"--include={_BASE_PACKAGES}", f"--aptopt={apt_settings}"]
        output_of("mmdebstrap", *options, suite, archive, *_debian_sources())
        base = output_of(*self._buildah, "from", "scratch")
        output_of(*self._buildah, "add", base, archive, "/")
        _copy_pip_settings(Path(output_of(*self._buildah, "mount", base)))
        output_of(*self._buildah, "config", f"--env=PATH={_PATH}", base)
        [name] = set(re.findall(r"^FROM (\S+)", (ROOT / "docker" / "Dockerfile").read_text(), re.MULTILINE))
        output_of(*self._buildah, "commit", "--rm", base, name)


def _debian_sources() -> list[Path]:
    """Other repositories may need keys that the base lacks."""
    usual = [Path("/etc/apt/sources.list.d/debian.sources"), Path("/etc/apt/sources.list")]
    return [file for file in usual if file.is_file() and file.stat().st_size][:1]


def _copy_pip_settings(root: Path) -> None:
    """Let pip in the base reach the index as it does here. Its variables are listed last, and so win."""
    listed = re.findall(r"^\S+?\.([\w-]+)='(.*)'$", output_of(sys.executable, "-m", "pip", "config", "list"), re.M)
    wanted = ("index-url", "extra-index-url", "trusted-host", "proxy", "cert", "timeout", "default-timeout")
    settings = {name: value.replace("\\n", " ") for name, value in listed if name in wanted}
    if "cert" in settings:
        shutil.copyfile(settings["cert"], root / "etc" / "pip.pem")
        settings["cert"] = "/etc/pip.pem"
    file = configparser.RawConfigParser()
    file["global"] = settings
    with (root / "etc" / "pip.conf").open("w") as stream:
        file.write(stream)


@contextmanager
def _running(command: list[str], log: Path) -> Iterator[psutil.Popen]:
    with log.open("wb") as output:
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield process
    except (CheckError, TimeoutError) as error:
        raise CheckError(f"{error}\nThe worker's log:\n{log.read_text(errors='replace')[-3000:]}") from None
    finally:
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise CheckError(otherwise)


def check(image: Image, cluster: Cluster, log: Path) -> str:
    """Fit, screen a topic, refit on its labels and stop at SIGTERM, all in the image. Returns a summary."""
    generate = image.command("python", "/opt/generate.py")
    output_of(*generate, "history", "history.csv")
    columns = ["--label=is_fraud", "--id=id", "--time=time", "--entity=card", "--amount=amount", "--label-delay=1d"]
    output_of(*image.command(*image.entry_point, "fit", "history.csv", "--store=store", *columns))

    topic, port = cluster.create_topic(partitions=2), free_port()
    cluster.create_topic(name=f"{topic}.labels")
    kafka = [f"--bootstrap={cluster.bootstrap}", f"--topic={topic}"]
    learning = ["--procedure=online", "--reasons=3", "--keep-events=7d", "--window-seconds=2", "--refit-after=10"]
    run = image.command(*image.entry_point, "run", "--store=store", *kafka, *learning, f"--metrics={HOST}:{port}")
    with _running(run, log) as buildah:

        def serves(route: str, line: str) -> bool:
            _require(buildah.poll() is None, "The worker has ended.")
            try:
                with build_opener(ProxyHandler({})).open(f"http://{HOST}:{port}{route}", timeout=30) as response:
                    return re.search(f"^{line}", response.read().decode(), re.MULTILINE) is not None
            except OSError:
                return False

        wait_until(lambda: serves("/readyz", "ok"), "the worker is ready", pause=0.5)
        # buildah's helpers carry the worker's arguments too, and pass no signal on.
        worker = next(each for each in buildah.children(recursive=True) if each.cmdline()[0].endswith("/python"))
        _require(set(worker.uids()) == {USER}, f"The worker does not run as user {USER}.")
        output_of(*generate, "stream", *kafka, "--state=day", "--labels", "--rate=2000", f"--count={EVENTS}")
        refitted = r'stream_icp_refits_total\{outcome="published"\} [1-9]'
        wait_until(lambda: serves("/metrics", refitted), "a refit is published", patience=600, pause=1)
        wait_until(lambda: serves("/metrics", r"stream_icp_model_version (?![01]\.)"), "the refit serves", pause=1)
        worker.send_signal(signal.SIGTERM)
        wait_until(lambda: buildah.poll() is not None, "the worker stops")
        _require(buildah.returncode == 0, f"After SIGTERM, the worker ended with status {buildah.returncode}.")
        scores, flags = cluster.read_json(f"{topic}.scores", EVENTS), cluster.read_json(f"{topic}.flags", 1)
        _require(len({score["id"] for score in scores}) == len(scores) == EVENTS, "Not every event has one score.")
    return (
        f"As user {USER}, the image fitted, scored {len(scores):,} events, flagged {len(flags)}, refitted and stopped."
    )


def check_frozen(image: Image, cluster: Cluster, log: Path) -> str:
    """Put the store that `check` left into an image, and screen a topic as frozen.yaml does. Returns a summary."""
    entry_point, topic = image.with_store(image.volume / "store"), cluster.create_topic()
    kafka = [f"--bootstrap={cluster.bootstrap}", f"--topic={topic}"]
    stream = ["--state=day", "--rate=2000", f"--count={EVENTS}"]
    output_of(*image.command("python", "/opt/generate.py", "stream", *kafka, *stream))
    with _running([*entry_point, "run", "--store=/data/store", *kafka, "--procedure=online", "--frozen"], log):
        scores = cluster.read_json(f"{topic}.scores", EVENTS)
        _require(len(scores) == EVENTS, "The frozen worker did not score every event.")
    return f"The image with the store in it scored {len(scores):,} events."


def check_server(image: Image, log: Path) -> str:
    """Serve the store that `check` left, which needs the extra and the package's own files. Returns a summary."""
    port = free_port()
    event = json.dumps(next(simulate_payments(1)).event).encode()
    with _running(image.command(*image.entry_point, "serve", "--store=store", f"--listen={HOST}:{port}"), log):
        wait_until(lambda: "Answering POST /screen" in log.read_text(), "the server listens", pause=0.5)
        with build_opener(ProxyHandler({})).open(f"http://{HOST}:{port}/screen", event, timeout=60) as response:
            return f"Its server answered with the action {json.load(response)['action']}."


def main() -> int:
    if os.geteuid() or not all(map(shutil.which, ("buildah", "mmdebstrap"))):
        print("This check needs root, buildah and mmdebstrap.", file=sys.stderr)
        return 2
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the folder is deleted then too
    with tempfile.TemporaryDirectory(prefix="stream-icp-image-") as name:
        folder = Path(name)
        try:
            image = Image(folder)
            print(image.sizes(), flush=True)
            with Broker(folder / "kafka") as broker:
                print(check(image, Cluster(broker.bootstrap), folder / "worker.log"))
                print(check_frozen(image, Cluster(broker.bootstrap), folder / "frozen.log"))
            print(check_server(image, folder / "server.log"))
        except CheckError as error:
            print(error, file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
