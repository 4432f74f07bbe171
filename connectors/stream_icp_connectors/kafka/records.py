"""Addresses a commit's records, and keeps each within its topic's size limit."""

import logging
from collections.abc import Sequence

from stream_icp.streaming.connector import Headers, KeyedRecords, Output
from stream_icp_connectors.kafka.client import Records
from stream_icp_connectors.kafka.headers import header_bytes
from stream_icp_connectors.kafka.topics import Topics

logger = logging.getLogger(__name__)


class Addresser:
    def __init__(self, topics: Topics) -> None:
        self._topics = topics
        self._warned: set[str] = set()

    def address(self, output: Output, partition: int, values: Sequence[bytes]) -> Records:
        destination = self._topics.destination(output, partition)
        if not isinstance(values, KeyedRecords) or not (values.keys or values.headers):
            return Records(destination, values)
        keys, headers, room = values.keys, values.headers, self._topics.room(destination[0])
        largest = max(map(len, values)) + max(map(len, filter(None, keys or ())), default=0)
        if largest + max(map(header_bytes, headers or ()), default=0) > room:
            keys, headers = self._shed(destination[0], values, room)
        return Records(destination, values, keys, headers)

    def _shed(self, topic: str, values: KeyedRecords, room: int) -> tuple[list[bytes | None], list[Headers]]:
        """A record that is too large would fail every commit, so it goes without its headers, then without its key."""
        keys = list(values.keys or [None] * len(values))
        headers = list(values.headers or [()] * len(values))
        for index, value in enumerate(values):
            size = len(value) + len(keys[index] or b"")
            if size + header_bytes(headers[index]) <= room:
                continue
            headers[index] = ()
            if size > room:
                keys[index] = None
            if topic not in self._warned:
                self._warned.add(topic)
                logger.warning("Records too large for %s with their key or trace headers go without them.", topic)
        return keys, headers
