"""The salted hashes that stand for cards, customers and terminals. Stores hold them, so they must never change."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

_REMEMBERED = 50_000


def hashed(salt: str, column: str, values: Iterable[str | None]) -> Keys:
    """A key for each value, and 0 for a missing one. Keys have 53 bits, so that a float holds them exactly."""
    keys: Keys = np.frombuffer(b"".join(map(_digests(salt, column), values)), "<u8") >> np.uint64(11)
    return keys


def pairs(keys: Keys, times: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Keys with times, as complex numbers, which numpy sorts and searches by key and then by time."""
    result = np.empty(np.broadcast(keys, times).shape, np.complex128)
    result.real, result.imag = keys, times
    return result


@lru_cache(maxsize=16)
def _digests(salt: str, column: str) -> Callable[[str | None], bytes]:
    return _Digests(blake2b(f"{salt}\0{column}\0".encode("utf-8", "surrogatepass"), digest_size=8)).__getitem__


class _Digests(dict[str | None, bytes]):
    """Those of recent values, since cards and terminals come again."""

    def __init__(self, salted: blake2b) -> None:
        self._salted = salted

    def __missing__(self, value: str | None) -> bytes:
        if value is None:
            return bytes(8)
        if len(self) >= _REMEMBERED:
            self.clear()
        state = self._salted.copy()
        state.update(value.encode("utf-8", "surrogatepass"))
        self[value] = digest = state.digest()
        return digest


def by_key_and_time(key_ranks: NDArray[np.intp], times: NDArray[np.float64]) -> NDArray[np.intp]:
    """The order by key and then by time. Two plain sorts are several times as fast as `lexsort`."""
    by_time = np.argsort(times)
    count = max(len(times), 1)
    order: NDArray[np.intp] = by_time[np.sort(key_ranks[by_time] * count + np.arange(len(times))) % count]
    return order
