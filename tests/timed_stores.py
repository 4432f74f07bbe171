"""A small store on simulated payments whose chargebacks take about two days."""

from stream_icp.demo.payments import simulate_payments, timestamp
from stream_icp.demo.simulation import write_history
from tests.stores import QUICK_TOML, command

FIRST_DAY = 35
COLUMNS = "--label is_fraud --id id --time time --entity card --amount amount --watch terminal --label-time reported_at"


def simulated(days):
    return list(simulate_payments(days, 0, cards=300, median_delay=2))


def timed_store(folder):
    write_history(folder / "history.csv", simulated(FIRST_DAY), timestamp(FIRST_DAY))
    (folder / "quick.toml").write_text(QUICK_TOML)
    options = ["--store", folder / "store", "--config", folder / "quick.toml"]
    assert command("fit", folder / "history.csv", *COLUMNS.split(), *options) == 0
    return folder / "store"


def timed_payments(days):
    """The payments that follow history, and every chargeback that comes after it, in order."""
    payments, start = simulated(FIRST_DAY + days), timestamp(FIRST_DAY)
    late = [each.chargeback() for each in payments if each.reported_at and each.reported_at > start]
    return [each for each in payments if each.event["time"] >= start], sorted(
        late, key=lambda each: each["reported_at"]
    )
