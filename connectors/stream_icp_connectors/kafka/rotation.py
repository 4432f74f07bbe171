"""Move to new secrets and certificates when their files change."""

import hashlib
import logging
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from stream_icp.errors import InputError
from stream_icp.streaming.connector import Batch, Commit, CommitError, Output, Polled, Status
from stream_icp_connectors.kafka.connector import KafkaConnector
from stream_icp_connectors.kafka.credentials import Credentials
from stream_icp_connectors.kafka.options import KafkaOptions

logger = logging.getLogger(__name__)

_INTERVAL = 5.0


def secret_files(options: KafkaOptions) -> list[Path]:
    """The files that a client library takes in once. An OAuth secret is not among them: `TokenSource` renews it."""
    tls, sasl = options.tls, options.sasl
    files = [tls.ca_file, tls.cert_file, tls.key_file, tls.key_password_file] if tls else []
    if sasl and not sasl.token_url:
        files.append(sasl.password_file)
    return [file for file in files if file is not None]


class RotatingConnector:
    """A `KafkaConnector` that is replaced by a new one once the brokers accept what the secret files now hold.

    It does not wait for a refusal. Both libraries retry a refused login on a single connection without a word, while
    their other connections work, so a partition could stand still unnoticed. A thread makes the successor, so the old
    connector serves on while the files are half written, or are ahead of the brokers.
    """

    partitioned = True

    def __init__(self, options: KafkaOptions, connect: Callable[[Credentials], KafkaConnector]) -> None:
        self.scope = options.scope
        self._options, self._connect, self._files = options, connect, secret_files(options)
        self._accepted = self._warned_of = secrets_fingerprint(self._files)
        self._credentials = Credentials(options)
        self._current = connect(self._credentials)
        self._successor: KafkaConnector | None = None
        self._keeps_profiles = False
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._watch, name="kafka-secrets", daemon=True).start()

    def record_limit(self, output: Output) -> int:
        return self._current.record_limit(output)

    def keep_profiles(self) -> int:
        self._keeps_profiles = True
        return self._current.keep_profiles()

    def poll(self, max_messages: int, timeout: float) -> Polled:
        if self._successor is None:
            try:
                return self._current.poll(max_messages, timeout)
            except InputError:
                if not self._has_successor():
                    raise
        return self._hand_over()

    def defer(self, batch: Batch, seconds: float) -> None:
        self._current.defer(batch, seconds)

    def commit(self, commit: Commit) -> None:
        try:
            self._current.commit(commit)
        except InputError:
            if not self._has_successor():
                raise
            raise CommitError("Kafka did not confirm a commit: its secrets have changed.") from None

    def status(self) -> Status:
        return self._current.status()

    def close(self) -> None:
        self._closed.set()
        self._current.close()
        if successor := self._successor:
            successor.close()

    def _hand_over(self) -> Polled:
        """Give up every partition. The successor gets them as any new member of the group does."""
        logger.info("The secrets for Kafka have changed, so this worker joins its group anew.")
        earlier, successor = self._current, self._successor
        assert successor is not None
        self._current, self._successor = successor, None
        earlier.close()
        if self._keeps_profiles:
            successor.keep_profiles()
        return Polled(revoked=earlier.partitions)

    def _watch(self) -> None:
        while not self._closed.wait(_INTERVAL):
            self._has_successor()

    def _has_successor(self) -> bool:
        """Connect with the files as they are now, if they have changed."""
        with self._lock:
            fingerprint = secrets_fingerprint(self._files)
            if self._successor is None and fingerprint != self._accepted:
                try:
                    credentials = Credentials(self._options, in_use=self._credentials)
                    successor = self._successor = self._connect(credentials)
                except InputError as error:
                    if fingerprint != self._warned_of:
                        logger.warning("Secrets for Kafka have changed, and do not work yet; still trying. %s", error)
                    self._warned_of = fingerprint
                    return False
                self._accepted, self._credentials = fingerprint, credentials
                if self._closed.is_set():
                    successor.close()
                return True
            return self._successor is not None


def secrets_fingerprint(files: Sequence[Path]) -> list[bytes | None]:
    return [_digest(file) for file in files]


def _digest(file: Path) -> bytes | None:
    """A pipe, such as a shell's `<(...)`, can be read only once, and that reading is not ours to take."""
    try:
        return hashlib.sha256(file.read_bytes()).digest() if file.is_file() else None
    except OSError:
        return None
