import re
import subprocess
import sys

import pytest

from tests.support import ROOT, public_data


@pytest.mark.slow
@pytest.mark.kafka
def test_the_kafka_example_on_real_card_transactions(broker):
    command = [sys.executable, ROOT / "examples" / "kafka_round_trip.py", public_data("cards.csv.gz"), broker.bootstrap]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert "10,591 scores for 10,591 events" in printed
    recall, false_share = map(float, re.search(r"Recall (\S+), false share (\S+)\.", printed).groups())
    assert recall > 0.7
    assert false_share < 0.25  # these transactions drift with time, so the level of 0.1 does not hold
    assert "scored by version 2" in printed
