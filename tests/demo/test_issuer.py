import numpy as np
import polars as pl
import pytest

from stream_icp.demo.issuer import simulate_issuer


@pytest.fixture(scope="module")
def payments():
    rows = [
        each.event | {"fraud": each.fraud, "reported": each.reported_at} for each in simulate_issuer(200, cards=400)
    ]
    return pl.DataFrame(rows, infer_schema_length=None).with_columns(
        pl.col("time", "reported").str.to_datetime(time_zone="UTC")
    )


def test_honest_cards_come_in_bursts(payments):
    hours = payments.filter(~pl.col("fraud")).group_by("card", "terminal", pl.col("time").dt.date()).len()
    assert (hours["len"] >= 10).sum() > 30


def test_a_few_cards_and_a_few_frauds_hold_most_of_the_losses(payments):
    frauds = payments.filter("fraud")
    assert frauds["card"].value_counts(sort=True)["count"][:10].sum() > 0.35 * len(frauds)
    amounts = np.sort(frauds["amount"].to_numpy())
    assert amounts[-len(amounts) // 10 :].sum() > 0.5 * amounts.sum()


def test_no_card_pays_after_its_fraud_is_reported(payments):
    cards = payments.group_by("card").agg(last=pl.col("time").max(), stopped=pl.col("reported").min()).drop_nulls()
    assert len(cards) > 50
    assert (cards["last"] <= cards["stopped"]).all()
    assert payments["time"].is_sorted()
