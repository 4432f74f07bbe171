"""Ordinary inputs that do not mean what they seem to, through the commands. All are simulated."""

import json
import shutil
from collections import Counter

import polars as pl
import pytest

from stream_icp import Screener
from stream_icp.demo.payments import simulate_payments
from stream_icp.feedback.store import Store
from tests.stores import QUICK_TOML, RAW_CARDS, RAW_DAYS, command, payments, read_lines, write_lines

COLUMNS = [
    "--label",
    "is_fraud",
    "--id",
    "id",
    "--time",
    "time",
    "--entity",
    "card",
    "--amount",
    "amount",
    "--watch",
    "terminal",
    "--label-delay",
    "1d",
]


def blatant(payment):
    """With fraud so large that a quick model flags it."""
    row = payment.labelled()
    return row | {"amount": row["amount"] + 400} if row["is_fraud"] and row["amount"] > 10 else row


HISTORY = list(map(blatant, simulate_payments(RAW_DAYS, 0, cards=RAW_CARDS)))
LATER = list(map(blatant, payments(6)))
EVENTS = [{name: value for name, value in row.items() if name != "is_fraud"} for row in LATER]


def fit(folder, history, *options, verb="fit"):
    (folder / "quick.toml").write_text(QUICK_TOML)
    store = ("--store", folder / "store") * (verb == "fit")
    path = write_lines(folder / "history.jsonl", history)
    assert command(verb, path, *COLUMNS, *store, "--config", folder / "quick.toml", *options) == 0
    return folder / "store"


def run(store, folder, events, *options):
    """Screen on a copy of the store, and return the outputs by name."""
    store = shutil.copytree(store, folder / "copy")
    files = ("--input", write_lines(folder / "events.jsonl", events), "--output", folder / "out")
    assert command("run", "--store", store, *files, "--keep-events", "30d", *options) == 0
    return {name: read_lines(folder / "out" / f"{name}.jsonl") for name in ("scores", "flags", "dead-letters")}


def decided(records):
    return [(each["id"], each["p_value"], each.get("case")) for each in records]


def warnings_in(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if "WARNING" in line and "blatant" not in line]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("fitted"), HISTORY)


@pytest.fixture(scope="module")
def clean(fitted, tmp_path_factory):
    outputs = run(fitted, tmp_path_factory.mktemp("clean"), EVENTS)
    assert len(outputs["flags"]) >= 5
    return outputs


def with_copies(change, lag=0, every=1):
    """The events, and `lag` events after each of some a changed copy."""
    copies = [(at + lag + 0.5, event | change(event)) for at, event in enumerate(EVENTS) if at % every == 0]
    return [event for _, event in sorted([*enumerate(EVENTS), *copies], key=lambda pair: pair[0])]


CARD_CHECKS = with_copies(lambda event: {"id": f"check-{event['id']}", "amount": 0}, every=20)
POSTINGS = with_copies(lambda event: {"id": f"posted-{event['id']}", "pending": False}, lag=600)
GUESTS = [event | {"card": "s3cret"} if at % 7 == 0 else event for at, event in enumerate(EVENTS)]


def test_the_clean_stream_gets_no_warning(fitted, tmp_path, capsys):
    run(fitted, tmp_path, EVENTS)
    assert warnings_in(capsys) == []


@pytest.mark.parametrize(
    ("events", "said"),
    [
        pytest.param(CARD_CHECKS, "--skip amount=0", id="card checks"),
        pytest.param(POSTINGS, "come again under new ids", id="postings"),
        pytest.param(GUESTS, "--missing card=VALUE", id="guests"),
        pytest.param(
            with_copies(lambda e: {"id": f"r{e['id']}", "amount": -e["amount"]}, 50, 15), "negative", id="refunds"
        ),
        pytest.param(with_copies(lambda e: {"amount": e["amount"] + 1}, 5, 4), "repeats a recent id", id="tips"),
        pytest.param(
            with_copies(lambda e: {"id": f"c{e['id']}", "amount": 1.0}, 0, 8), "of the field 'amount'", id="1.00"
        ),
    ],
)
def test_the_difference_is_named_before_any_advice_to_recalibrate(fitted, tmp_path, capsys, events, said):
    run(fitted, tmp_path, events)
    warnings = warnings_in(capsys)
    assert said in warnings[0]
    assert not any("recalibrate" in each or "s3cret" in each for each in warnings)


@pytest.mark.parametrize(("events", "skip"), [(CARD_CHECKS, "amount=0"), (POSTINGS, "pending=false")])
@pytest.mark.parametrize("given_to", ["fit", "run"])
def test_skipping_gives_the_clean_result(fitted, clean, tmp_path, capsys, events, skip, given_to):
    if given_to == "fit":
        checks = [row | {"id": f"check-{row['id']}", "amount": 0, "is_fraud": 0} for row in HISTORY[::50]]
        outputs = run(fit(tmp_path, HISTORY + checks * (skip == "amount=0"), "--skip", skip), tmp_path, events)
    else:
        outputs = run(fitted, tmp_path, events, "--skip", skip)
    assert decided(outputs["scores"]) == decided(clean["scores"])
    assert decided(outputs["flags"]) == decided(clean["flags"])
    assert Counter(each["cause"] for each in outputs["dead-letters"]) == {"skipped": len(events) - len(EVENTS)}
    assert warnings_in(capsys) == []


@pytest.mark.filterwarnings("ignore:With .* calibration inliers")
def test_a_screener_keeps_the_place_of_a_skipped_row(fitted, clean):
    result = Screener.load(fitted, skip=["amount=0"], reasons=1).screen(pl.DataFrame(CARD_CHECKS))
    assert result["id"].to_list() == [event["id"] for event in CARD_CHECKS]
    assert result["p_value"].drop_nulls().to_list() == [each["p_value"] for each in clean["scores"]]
    assert result.filter("flagged")["id"].to_list() == [each["id"] for each in clean["flags"]]
    one = Screener.load(fitted, skip=["amount=0"]).screen_one(CARD_CHECKS[1], features=True)
    assert (one["id"], one["p_value"], one["flagged"]) == (CARD_CHECKS[1]["id"], None, False)


@pytest.mark.filterwarnings("ignore:With .* calibration inliers")
def test_a_screener_says_that_it_has_seen_a_payment_before(fitted):
    screener, frame = Screener.load(fitted), pl.DataFrame(EVENTS)
    first = screener.screen(frame)
    with pytest.warns(UserWarning, match="screened before"):
        again = screener.screen(frame)
    assert again["p_value"].equals(first["p_value"])
    assert [(each["flagged"].any(), each["repeat"].mean()) for each in (first, again)] == [(True, 0), (False, 1)]


def test_a_value_can_be_missing_in_one_column_alone(tmp_path, capsys):
    history = [row | {"card": 0} if at % 7 == 0 else row for at, row in enumerate(HISTORY)]
    fit(tmp_path, history)
    assert "--missing card=VALUE" in " ".join(capsys.readouterr().out.split())
    store = fit(tmp_path, history, "--missing", "card=0")
    assert "--missing" not in capsys.readouterr().out
    guests = [event | {"card": 0, "amount": 0} for event in EVENTS[:3]]
    seen = Screener.load(store, procedure="bh").screen(pl.DataFrame(guests), features=True)
    assert seen.select("feature.card events 1d", "feature.amount").rows() == [(0, 0)] * 3


def test_a_sampled_history_is_named(tmp_path, capsys):
    sampled = [row for at, row in enumerate(HISTORY) if row["is_fraud"] or at % 3 == 0]
    run(fit(tmp_path, sampled), tmp_path, EVENTS)
    assert any("'card' is far busier" in each and "sampled" in each for each in warnings_in(capsys))


@pytest.mark.parametrize("procedure", ["online", "bh"])
def test_a_payment_that_comes_again_is_scored_but_flagged_once(fitted, clean, tmp_path, capsys, procedure):
    events = with_copies(lambda _: {"status": "settled"}, lag=40)
    outputs = run(fitted, tmp_path, events, "--procedure", procedure)
    flagged = [each["id"] for each in outputs["flags"]]
    assert 0 < len(flagged) == len(set(flagged))
    repeats = [each for each in outputs["scores"] if each.get("repeat")]
    assert decided(repeats) == decided(clean["scores"])
    assert not any(each.get("flagged") for each in repeats)
    assert f"{len(EVENTS):,} repeats" in capsys.readouterr().err
    if procedure == "online":
        assert decided(outputs["flags"]) == decided(clean["flags"])


@pytest.mark.parametrize("verb", ["fit", "evaluate"])
def test_the_audit_comes_first(tmp_path, capsys, verb):
    history = [row | {"<b>status": "disputed" if row["is_fraud"] else "paid"} for row in HISTORY]
    fit(tmp_path, history, *("--report", tmp_path / "page.html") * (verb == "evaluate"), verb=verb)
    assert "Column '<b>status' alone nearly gives the label away" in capsys.readouterr().out.splitlines()[0]
    if verb == "evaluate":
        page = (tmp_path / "page.html").read_text()
        assert "gives the label away" in page and "<b>status" not in page


LATE = [row for row in HISTORY[len(HISTORY) // 3 :] if row["is_fraud"]]
UNLABELLED = [row | {"is_fraud": 0} if row in LATE else row for row in HISTORY]


def test_updates_bring_their_labels_to_history_and_nothing_else(clean, tmp_path):
    log = [{"op": "r", "after": row} for row in UNLABELLED]
    log += [{"op": "u", "after": row | {"is_fraud": 1}} for row in HISTORY[:5]]
    log += [{"op": "u", "after": row | {"amount": 0}} for row in (*HISTORY[:5], *LATE)]
    assert decided(run(fit(tmp_path, log), tmp_path, EVENTS)["scores"]) == decided(clean["scores"])


def test_later_labels_on_history_reach_the_reports_of_its_other_rows(tmp_path):
    def frauds_known(store):
        version = Store(store).active().load()
        names = [column.name for column in version.columns]
        return version.calibration_rows.numbers[:, names.index(f"terminal frauds {horizon / 86_400:.0f}d")]

    store = fit(tmp_path, UNLABELLED)
    horizon = Store(store).active().manifest().schema.entities.horizon
    before, widest = frauds_known(store), Store(store).active().manifest().schema.entities.widest_spread[-1]
    labels = write_lines(tmp_path / "labels.jsonl", [{"id": row["id"], "is_fraud": 1} for row in LATE])
    assert command("refit", "--store", store, "--labels", labels) == 0
    calibration = Store(store).active().calibration()
    frauds = pl.DataFrame(HISTORY).filter(is_fraud=1)
    times = frauds["time"].str.to_datetime(time_zone="UTC").dt.epoch("s").to_numpy()
    terminals, expected = {row["id"]: row["terminal"] for row in HISTORY}, []
    for id_, time in zip(calibration.ids[::20], calibration.times[::20], strict=True):
        due_for = time - 86_400 - times
        reported = frauds["terminal"].filter((due_for >= 0) & (due_for < horizon))
        expected.append((reported == terminals[id_]).sum() * widest / max(reported.n_unique(), widest))
    assert frauds_known(store)[::20].tolist() == pytest.approx(expected)
    assert sum(expected) > 2 * before[::20].sum()


def numbered_by_card(rows, counts):
    for row in rows:
        counts[row["card"]] += 1
        yield row | {"id": counts[row["card"]]}


@pytest.mark.parametrize("in_history_too", [True, False])
def test_ids_that_cards_share_join_only_with_the_card(fitted, tmp_path, capsys, in_history_too):
    counts = Counter()
    history, events = (list(numbered_by_card(rows, counts)) for rows in (HISTORY, EVENTS))
    events[-1]["id"] = "alone"
    frauds = [event for event, row in zip(events, LATER, strict=True) if row["is_fraud"]]
    if not in_history_too:  # such a store can hold one label for each id
        frauds = list({event["id"]: event for event in frauds}.values())
    frauds = [event for event in frauds if sum(other["id"] == event["id"] for other in events) > 1]
    run(fit(tmp_path, history) if in_history_too else fitted, tmp_path, events)
    store = Store(tmp_path / "copy")

    def refit_with(labels):
        before = store.active().manifest().summary.outliers
        path = write_lines(tmp_path / "labels.jsonl", [label | {"is_fraud": 1} for label in labels])
        assert command("refit", "--store", store.path, "--labels", path) == 0
        return store.active().manifest().summary.outliers - before

    assert refit_with([{"id": event["id"]} for event in (*frauds, events[-1])]) == 1
    assert "since their id fits several: " in (logged := capsys.readouterr().err)
    assert "Send them again with the field 'card'" in logged
    assert refit_with([{"id": event["id"], "card": event["card"]} for event in frauds]) == len(frauds) > 10
    amounts = store.active().labelled().rows.numbers[:, 0]
    assert sorted(amounts) == sorted(event["amount"] for event in (*frauds, events[-1]))

    assert command("explain", "alone", "--store", store.path) == 0
    assert "payment 'alone' was" in capsys.readouterr().out
    assert command("erase", "alone", "--store", store.path) == 0
    assert not [path for path in store.path.rglob("*.*") if path.is_file() and b"alone\x1f" in path.read_bytes()]
    assert "alone" not in json.dumps(store.labels.query("SELECT key FROM labels"))
