"""Real workers on a real broker."""

import pytest

from benchmarks.labels_by_id import compare


@pytest.mark.kafka
@pytest.mark.slow
def test_ids_give_the_refit_of_whole_events_with_two_workers_and_a_kill(broker, tmp_path):
    labels, same_rows, difference = compare(broker, tmp_path)
    assert (labels > 300, same_rows, difference) == (True, True, 0)
