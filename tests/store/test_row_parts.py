"""Sets of rows that share their parents' files."""

import numpy as np
import pytest

from stream_icp.inputs.rows import Rows
from stream_icp.store import row_parts
from stream_icp.store.examples import Examples


def rows(numbers):
    numbers = np.asarray(numbers)
    values = np.column_stack([np.sin(numbers), np.where(numbers % 7, -0.0, np.nan)])
    words = np.array([[f"word {number % 5}" if number % 3 else None] for number in numbers.tolist()], object)
    keys = (numbers % 11).astype(np.uint64)[:, None]
    return Examples.of(Rows(values, words), numbers % 2 == 0, numbers.tolist(), numbers * 1.0, keys)


def stored(examples):
    arrays = examples.rows.numbers, examples.outlier, examples.times, examples.keys
    return [each.tobytes() for each in arrays], examples.rows.categories.tolist(), examples.ids.tolist()


@pytest.fixture
def write(tmp_path):
    paths = []

    def write(examples):
        (folder := tmp_path / str(len(paths))).mkdir()
        row_parts.save(examples, folder / "rows.npz", paths[-1] if paths else None)
        paths.append(folder / "rows.npz")
        return paths[-1]

    return write


def test_a_chain_of_versions_gives_back_each_set_and_writes_few_rows_twice(write):
    random, numbers, written = np.random.default_rng(0), np.arange(3000), 0
    for step in range(1, 41):
        numbers = random.permutation(np.append(numbers[numbers >= 50 * step], 10_000 * step + np.arange(100)))
        path = write(rows(np.append(numbers, numbers[:3])))
        assert stored(row_parts.load(path)) == stored(rows(np.append(numbers, numbers[:3])))
        chosen = np.sort(random.choice(len(numbers), 5, replace=False))
        assert stored(row_parts.load_some(path, chosen)) == stored(rows(numbers[chosen]))
        parts = [len(Examples.load(each)) for each in row_parts.part_paths(path)]
        assert (len(parts) <= 16, sum(parts) <= 2 * len(numbers)) == (True, True)
        written += parts[-1]
    assert written < 2 * (3000 + 40 * 100)


def test_a_row_that_changed_in_one_bit_is_new(write):
    write(rows(range(2000)))
    changed = rows(range(2000))
    changed.rows.numbers[1, 1], changed.outlier[2] = 0.0, False
    path = write(changed)
    assert (Examples.load(path).ids.tolist(), stored(row_parts.load(path))) == (["1", "2"], stored(changed))


def test_erasing_from_a_part_leaves_the_order_right_and_the_part_fit_to_share(write):
    write(rows(range(2000)))
    numbers = np.arange(2100)[::-1]
    path = write(rows(numbers))
    for gone in (["5", "2050"], ["0", "1999"]):
        for each in row_parts.part_paths(path):
            part = Examples.load(each)
            each.write_bytes(row_parts.content_with(each, part, ~np.isin(part.ids, gone)))
    left = rows(numbers[~np.isin(numbers, [0, 5, 1999, 2050])])
    assert stored(row_parts.load(path)) == stored(left)
    path = write(left)
    assert (stored(row_parts.load(path)), len(Examples.load(path))) == (stored(left), 0)
