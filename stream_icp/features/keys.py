"""The salted hashes that stand for cards, customers and terminals. Stores hold them, so they must never change."""

from collections.abc import Iterable
from functools import lru_cache
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]


def hashed(salt: str, column: str, values: Iterable[str | None]) -> Keys:
    """A key for each value, and 0 for a missing one. Keys have 53 bits, so that a float holds them exactly."""
    start, digests = _salted(salt, column).copy, []
    for value in values:
        if value is None:
            digests.append(bytes(8))
        else:
            digest = start()
            digest.update(value.encode("utf-8", "surrogatepass"))
            digests.append(digest.digest())
    keys: Keys = np.frombuffer(b"".join(digests), "<u8") >> np.uint64(11)
    return keys


def pairs(keys: Keys, times: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Keys with times, as complex numbers, which numpy sorts and searches by key and then by time."""
    result = np.empty(np.broadcast(keys, times).shape, np.complex128)
    result.real, result.imag = keys, times
    return result


@lru_cache(maxsize=64)
def _salted(salt: str, column: str) -> blake2b:
    return blake2b(f"{salt}\0{column}\0".encode("utf-8", "surrogatepass"), digest_size=8)
