"""What `fit` doubts about a history, and what it does not."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from stream_icp.demo.payments import simulate_payments
from stream_icp.inputs.files.history import read_table, table_from_frame
from stream_icp.training import fit
from stream_icp.training.audit.leaks import leak_in
from stream_icp.training.audit.thinning import thinning
from stream_icp.training.history.roles import Roles
from tests.stores import QUICK
from tests.support import public_data

DAY = 86_400
HISTORY = pl.DataFrame([each.labelled() for each in simulate_payments(40, 0, cards=300)])
FRAUD = HISTORY["is_fraud"].to_numpy() == 1
SIZE = len(HISTORY)
ROLES = Roles(time="time", entity="card", amount="amount", watch=("terminal",), label_delay=DAY)


class Learned(Exception):
    pass


@pytest.fixture(autouse=True)
def without_training(monkeypatch):
    def stop(_, schema, *rest):
        raise Learned(schema)

    monkeypatch.setattr(fit, "fit_examples", stop)


def schema_of(table, label="is_fraud", id_field="id", roles=ROLES, **more):
    with pytest.raises(Learned) as stopped:
        fit.fit_table(table, label, QUICK, id_field, roles=roles, **more)
    return stopped.value.args[0]


def audited(roles=ROLES, **columns):
    frame = HISTORY.with_columns(pl.Series(name, values) for name, values in columns.items())
    return schema_of(table_from_frame(frame), roles=roles)


def used(schema):
    return {field.name for field in schema.fields} - schema.dropped.keys()


def chance(seed=0):
    return np.random.default_rng(seed).random(SIZE)


DISPUTED = np.where(FRAUD, chance() < 0.93, chance() < 0.004)


@pytest.mark.parametrize("roles", [ROLES, None], ids=["with times", "without"])
@pytest.mark.parametrize(
    "values",
    [
        pytest.param(np.where(DISPUTED, np.where(chance(1) < 0.5, "disputed", "blocked"), "paid"), id="status"),
        pytest.param(np.where(DISPUTED, 7, (chance(1) * 3).astype(int)), id="code"),
        pytest.param(np.where(DISPUTED, 100 * chance(1), 0.0), id="amount or 0"),
        pytest.param(np.where(DISPUTED, np.nan, 100 * chance(1)), id="missing for frauds"),
        pytest.param(np.where(FRAUD & (chance() < 0.5), "yes", "no"), id="half of the frauds and nothing else"),
        pytest.param(chance() + FRAUD, id="threshold"),
    ],
)
def test_a_column_that_gives_the_label_away_is_named(values, roles):
    schema = audited(roles, outcome=values)
    [doubt] = schema.doubts
    assert "'outcome'" in doubt and "--ignore outcome" in doubt
    assert "outcome" in used(schema)


def test_an_honest_history_with_a_strong_score_raises_no_doubt():
    score = expit(np.random.default_rng(0).normal(size=SIZE) + 3.3 * FRAUD)
    schema = audited(score=score, points=np.round(100 * score), shop=(chance() * 2000).astype(int).astype(str))
    assert schema.doubts == ()
    assert {"score", "points"} <= used(schema)


def test_chance_gives_no_label_away_among_many_rare_values():
    for seed in range(50):
        random = np.random.default_rng(seed)
        values = random.integers(0, 5_000, 50_000).astype(str).astype(object)
        assert leak_in(values, np.arange(50_000) < 30) is None


@pytest.mark.parametrize("roles", [ROLES, None], ids=["with times", "without"])
def test_a_date_that_only_frauds_have_is_left_out(roles):
    dates = [time if fraud else None for time, fraud in zip(HISTORY["time"].reverse(), FRAUD, strict=True)]
    schema = audited(roles, charged_back=dates)
    assert "--label-time charged_back" in schema.doubts[0]
    assert "charged_back" not in used(schema)
    assert "--time charged_back" not in " ".join(schema.notes)


@pytest.mark.parametrize("filler", [np.nan, 0.0])
@pytest.mark.parametrize(("start", "stays"), [(0.27, True), (0.6, False), (0.85, False), (0.99, False)])
def test_a_late_column_is_named_with_its_day_and_left_out_if_it_must_be(filler, start, stays):
    first = int(start * SIZE)
    schema = audited(risk=np.where(np.arange(SIZE) < first, filler, chance()))
    [doubt] = schema.doubts
    assert f"'risk' begins on {HISTORY['time'][first][:10]}" in doubt
    assert ("risk" in used(schema)) == stays == ("left out" not in doubt)


def test_a_backtest_audits_the_rows_that_it_does_not_fit_on():
    frame = HISTORY.with_columns(risk=np.where(np.arange(SIZE) < 0.8 * SIZE, np.nan, chance()))
    assert "'risk' begins" in schema_of(table_from_frame(frame), rows=np.arange(SIZE // 2)).doubts[0]


def test_one_entity_with_many_rows_is_placed_and_never_quoted():
    [doubt] = audited(card=np.where(np.arange(SIZE) % 8 == 2, "guest", HISTORY["card"].to_numpy())).doubts
    assert "row 3, has 1" in doubt
    assert "--missing card=VALUE" in doubt and "guest'" not in doubt


def test_ids_that_entities_share_lose_no_row():
    numbered = HISTORY.select(pl.int_range(pl.len()).over("card")).to_series()
    schema = audited(id=numbered, time=HISTORY["time"].str.slice(0, 13) + ":00:00Z")
    assert schema.entities.shared_ids and "'id' are not unique" in schema.doubts[0]
    assert "repeat" not in " ".join(schema.notes)
    assert "wrong event" in audited(Roles(time="time"), id=numbered).doubts[0]


def test_labels_that_are_slower_than_stated_are_noticed():
    age = np.linspace(40, 0, SIZE)
    [doubt] = audited(is_fraud=FRAUD & (np.random.default_rng(0).lognormal(np.log(14), 0.4, SIZE) < age)).doubts
    assert "thins out" in doubt and "--label-delay 1d says" in doubt


def test_fraud_in_bursts_seldom_seems_to_thin_out_unless_its_labels_are_slow():
    runs, found = 300, np.zeros(2)
    for seed in range(runs):
        random = np.random.default_rng(seed)
        frauds = (random.uniform(-2, 180, 250)[:, None] + random.uniform(0, 2, (250, 8))).ravel()
        days = np.concatenate([frauds[(frauds > 0) & (frauds < 180)], random.uniform(0, 180, 20_000)])
        fraud = np.arange(len(days)) < len(days) - 20_000
        reported = fraud & (days + random.lognormal(np.log(24), 0.6, len(days)) < 180)
        found += [thinning(days * DAY, each) is not None for each in (fraud, reported)]
    assert found[0] / runs <= 0.01 + 3 * np.sqrt(0.01 / runs)
    assert found[1] / runs >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "label", "id_field", "roles"),
    [
        *((f"{name}.csv.gz", "label", None, None) for name in ["annthyroid", "mammography", "satellite", "pendigits"]),
        *((f"{name}.csv.gz", "label", None, None) for name in ["wilt", "cover", "flowers"]),
        ("cards.csv.gz", "Class", None, Roles(time="Time")),
        ("claims.csv.gz", "FraudFound_P", "PolicyNumber", None),
        ("adyen.parquet", "is_fraud", "txid", Roles(time="creationdate", label_time="reported_at")),
        ("sparkov.parquet", "is_fraud", "trans_num", Roles(time="trans_date_trans_time", entity="cc_num")),
        ("sparkov.parquet", "is_fraud", "trans_num", Roles(time="trans_date_trans_time", label_delay=DAY)),
        (
            *("cloudwalk.csv.gz", "has_cbk", "transaction_id"),
            Roles(time="transaction_date", entity="user_id", watch=("merchant_id", "device_id"), label_delay=DAY),
        ),
    ],
)
def test_public_data_raises_no_doubt(name, label, id_field, roles):
    assert schema_of(read_table(public_data(name)), label, id_field, roles).doubts == ()


@pytest.mark.slow
def test_of_the_handbooks_data_only_the_scenario_is_doubted():
    roles = Roles(time="TX_DATETIME", entity="CUSTOMER_ID", amount="TX_AMOUNT", label_delay=7 * DAY)
    [doubt] = schema_of(read_table(public_data("transactions.parquet")), "TX_FRAUD", "TRANSACTION_ID", roles).doubts
    assert "--ignore TX_FRAUD_SCENARIO" in doubt
