"""Feature values, parsed but not yet encoded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, slots=True, eq=False)
class Rows:
    """One row for each event, with columns in the order of `Schema.numeric` and `Schema.categorical`."""

    numbers: NDArray[np.float64]
    """Numbers, booleans as 0 or 1, and timestamps in Unix seconds; NaN is a missing value."""
    categories: NDArray[np.object_]
    """Text in its canonical spelling; `None` is a missing value."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Rows)
            and np.array_equal(self.numbers, other.numbers, equal_nan=True)
            and np.array_equal(self.categories, other.categories)
        )

    def take(self, indices: ArrayLike | slice) -> Self:
        """The rows at some positions, under a boolean mask, or in a slice."""
        if isinstance(indices, slice):
            return type(self)(self.numbers[indices], self.categories[indices])
        chosen = np.asarray(indices)
        if chosen.dtype != np.bool_:
            chosen = chosen.astype(np.intp)
        return type(self)(self.numbers[chosen], self.categories[chosen])

    @classmethod
    def concat(cls, parts: Sequence["Rows"]) -> Self:
        """One or more parts of the same schema, end to end. One part is not copied."""
        if len(parts) == 1:
            return cls(parts[0].numbers, parts[0].categories)
        return cls(np.concatenate([p.numbers for p in parts]), np.concatenate([p.categories for p in parts]))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The stored form, which needs no pickle: `codes` index `words`, a JSON list held as bytes."""
        index: dict[str | None, int] = {}
        codes = [index.setdefault(word, len(index)) for word in self.categories.ravel().tolist()]
        return {
            "numbers": self.numbers,
            "codes": np.array(codes, dtype=np.int32).reshape(self.categories.shape),
            "words": np.frombuffer(msgspec.json.encode(list(index)), dtype=np.uint8),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The inverse of `to_arrays`. Other keys are ignored."""
        words = np.array(msgspec.json.decode(arrays["words"].tobytes(), type=list[str | None]), dtype=object)
        return cls(np.asarray(arrays["numbers"], dtype=np.float64), words[arrays["codes"]])
