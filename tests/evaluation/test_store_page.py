"""Each figure of a live store's page, against a sum over the records of `run`."""

import re
import threading
from datetime import datetime

import polars as pl
import pytest

from stream_icp.evaluation import live as live_report
from stream_icp.evaluation.explanation import explain
from stream_icp.evaluation.live import report_on
from stream_icp.evaluation.wording import money
from stream_icp.feedback.events.linked import unchanging
from stream_icp.feedback.labels.filing import bound_labels
from stream_icp.feedback.results import expired
from stream_icp.feedback.store import Store
from tests.evaluation import countries, sums
from tests.evaluation.pages import Page
from tests.feedback.helpers import NO_REFITS, by_id, files_of, serve
from tests.stores import command, messages, quick_store, read_lines, transactions, write_lines
from tests.streaming.memory import Clock, KeyedConnector, Log, drain, trouble, worker

DAY = 86_400


def page_of(store, *options):
    path = store.path.parent / "page.html"
    assert command("report", "--store", store.path, "--report", path, *options) == 0
    return Page(path)


def kept_of(store, payments):
    ids = {id_ for file in store.kept.files() for id_ in pl.read_parquet(file.path)["id"]}
    return [each for each in payments if each.id in ids]


def test_every_figure_is_a_sum_over_the_records_and_weeks_outlive_their_events(deployment, live, capsys):
    payments, kept, before = deployment.payments, kept_of(live, deployment.payments), files_of(live)
    assert 0.4 * len(payments) < len(kept) < 0.8 * len(payments)
    page = page_of(live, "--segment", "country")
    assert files_of(live) == before
    sums.assert_first_screen(page, payments)
    sums.assert_weeks(page, payments, label_delay=2 * DAY)
    assert any(each.cleared for each in payments) and len({each.version for each in payments}) > 2

    sums.assert_amount_alone(page, kept, DAY)
    total = sums.add_up(kept)
    assert f"against {money(total.saved)} ({sums.share(total.saved, total.stolen)})" in page.first_screen
    assert f"in the {len(kept):,} newest kept payments" in page.first_screen
    sums.assert_budgets(page, kept, DAY, sums.priorities(kept))
    sums.assert_segments(page, kept, "country")

    assert "than the budget" not in page.first_screen and "match no kept" not in page.first_screen
    waiting_from = sums.monday(payments[-1].time - 2 * DAY).timestamp()
    sums.assert_checks(page, [each for each in kept if each.time < waiting_from])
    settled = sums.add_up([each for each in payments if each.time < waiting_from])
    shares = sums.share(settled.saved, settled.stolen), sums.share(settled.false, settled.cases)
    assert "The earlier weeks alone give {} caught, and {} of cases false".format(*shares) in page.first_screen
    assert (
        re.search(r"Caught .*? false alarms, or still lack a verdict\.", capsys.readouterr().out)[0]
        in page.first_screen
    )


def test_the_totals_are_the_same_in_small_chunks_and_once_every_event_has_expired(deployment, live, monkeypatch):
    monkeypatch.setattr("stream_icp.feedback.results.kept.AT_ONCE", 500)
    monkeypatch.setattr(live_report, "MOST_OUTCOMES", 2_000)
    assert 2_000 <= len(report_on(live).results.outcomes) < 4_000
    sums.assert_weeks(page_of(live), deployment.payments, label_delay=2 * DAY)
    clock = Clock()
    clock.now = 2e9
    drain(*worker(live, Log(), clock, kind=KeyedConnector, keep_events=DAY, **NO_REFITS))
    assert live.kept.files() == []
    sums.assert_weeks(page_of(live), deployment.payments, label_delay=2 * DAY)


def test_a_crash_between_counting_files_and_deleting_them_counts_nothing_twice(deployment, live):
    files = live.kept.files()
    for _ in range(2):
        expired.count_expired(live, files[:3], 2e9, 0, 1e9)
        sums.assert_weeks(page_of(live), deployment.payments, label_delay=2 * DAY)
    expired.count_expired(live, files[:5], 2e9, 0, 1e9)
    sums.assert_weeks(page_of(live), deployment.payments, label_delay=2 * DAY)


def test_events_that_expire_before_their_labels_can_come_mark_their_week(live):
    files = live.kept.files()
    expired.count_expired(live, files[:2], files[1].kept_at + DAY, 2 * DAY, 1e9)
    page = page_of(live)
    assert "can never be counted" in page.first_screen
    assert "cut short" in {row["chargebacks"] for row in page.table("weeks")}


def test_events_expire_even_if_their_totals_cannot_be_written(live, caplog):
    live.totals.write_bytes(b"damaged")
    assert command("report", "--store", live.path) == 2
    clock = Clock()
    clock.now = 2e9
    drain(*worker(live, Log(), clock, kind=KeyedConnector, keep_events=DAY, **NO_REFITS))
    assert live.kept.files() == []
    assert "without being added to the weekly totals" in caplog.text


@pytest.mark.parametrize("seed", range(2))
def test_crashes_failed_commits_and_partitions_count_each_event_and_case_once(rows, fresh, tmp_path, seed):
    stream, log = countries.between(rows, 30, 32), Log(partitions=2)
    for row in stream:
        log.send(messages([countries.event_of(row)]), partition=int(row["card"][-1]) % 2, keys=[row["card"].encode()])
    settings = {"kind": KeyedConnector, "keep_events": 9 * DAY, "budget": 30, "window": 20, **NO_REFITS}
    for _ in range(2):
        processor, connector = worker(fresh, log, batch_size=50, **settings)
        connector.fail_next = "before"
        processor.step()
    trouble(fresh, log, seed, **settings)
    log.labels += messages({"id": row["id"], "is_fraud": 1} for row in stream if row["is_fraud"])
    drain(*worker(fresh, log, **settings))
    windows = log.read("windows")
    closed = {window["window"] for window in windows}
    flags = [flag for flag in log.read("flags") if flag["window"] in closed]
    frauds = {row["id"] for row in stream if row["is_fraud"]}

    figures = report_on(fresh).results.figures
    assert sum(len(pl.read_parquet(file.path)) for file in fresh.kept.files()) > figures.events
    assert (figures.events, figures.flags) == (sum(window["size"] for window in windows), len(flags))
    assert figures.cases == len({flag["case"] for flag in flags}) < len(flags)
    assert figures.confirmed == len({flag["case"] for flag in flags if flag["id"] in frauds}) > 0
    assert figures.expected_false == pytest.approx(sum(window["expected_false_cases"] for window in windows))


def screen(store, events, folder, *options):
    files = "--input", write_lines(folder / "events.jsonl", events), "--output", folder / "out"
    assert command("run", "--store", store.path, *files, "--keep-events", "30d", "--budget", 20, *options) == 0
    return read_lines(folder / "out" / "flags.jsonl")


@pytest.mark.parametrize("again", ["at once", "hours later"])
def test_a_payment_that_is_delivered_twice_counts_once_and_keeps_its_case(rows, fresh, tmp_path, monkeypatch, again):
    monkeypatch.setattr("stream_icp.feedback.events.files.FAN_IN", 10**6)
    monkeypatch.setattr("stream_icp.feedback.results.kept.AT_ONCE", 1)
    events = [countries.event_of(row) for row in countries.between(rows, 30, 32)]
    size = 1 if again == "at once" else 100
    twice = [event for at in range(0, len(events), size) for event in 2 * events[at : at + size]]
    monkeypatch.setattr("stream_icp.features.retries.RECENT_EVENTS", 0)  # as for a repeat that comes after very many
    flags = screen(fresh, twice, tmp_path, "--window-seconds", 3600)
    opened, flagged = {flag["id"] for flag in flags if flag["opens_case"]}, {flag["id"] for flag in flags}
    assert len(flagged) < len(flags) and len(opened) > 10
    for id_ in sorted(opened)[:3]:
        assert dict(explain(fresh, id_, 1).facts)["case"].startswith(f"{id_}, which this flag opened")

    def counted():
        figures = report_on(fresh).results.figures
        return figures.events, figures.flags, figures.cases

    assert counted() == (len(events), len(flagged), len(opened))
    for files in (fresh.kept.files()[:1], fresh.kept.files()[1:]):
        expired.count_expired(fresh, files, 0.0, 0.0, 1e9)
        for file in files:
            file.path.unlink()
        assert counted() == (len(events), len(flagged), len(opened))


def test_of_two_runs_on_one_file_the_last_counts(rows, fresh, tmp_path):
    events = [countries.event_of(row) for row in countries.between(rows, 30, 32)]
    first, last = screen(fresh, events, tmp_path), screen(fresh, events, tmp_path, "--budget", 3)
    figures = report_on(fresh).results.figures
    assert len(first) > figures.flags == len(last) and figures.cases == len({flag["case"] for flag in last})


@pytest.mark.parametrize("days_late", [[1.5], [10], [3, 9, 11, 40]])
def test_a_few_late_payments_add_no_days(rows, fresh, tmp_path, days_late):
    events = [countries.event_of(row) for row in countries.between(rows, 34, 38)]
    for event, late in zip(events[-9:], days_late, strict=False):
        event["time"] = countries.timestamp(34 - late)
    cases = len({flag["case"] for flag in screen(fresh, events, tmp_path)})
    first, last = (datetime.fromisoformat(event["time"]) for event in (events[0], events[-1]))
    days = cases / report_on(fresh).results.cases_a_day
    assert (last - first).total_seconds() / DAY <= days + 1e-9 < 4


def test_fraud_labels_that_match_no_payment_are_told_of(rows, fresh, tmp_path):
    events = [countries.event_of(row) for row in countries.between(rows, 30, 31)]
    screen(fresh, events, tmp_path)
    labels = [{"id": id_, "is_fraud": 1} for id_ in (events[0]["id"], rows[-1]["id"], "other", rows[2000]["id"])]
    labels.append({"id": "unknown and honest", "is_fraud": 0})
    assert command("refit", "--store", fresh.path, "--labels", write_lines(tmp_path / "labels.jsonl", labels)) == 0
    assert "match no kept payment The figures leave out 2 fraud labels" in page_of(fresh).first_screen


def test_a_first_day_over_the_budget_is_explained_and_cleared_cases_are_not_said_to_wait(rows, fresh, tmp_path):
    events = [countries.event_of(row) | {"amount": 50 * row["amount"]} for row in countries.between(rows, 30, 31)]
    flags = screen(fresh, events, tmp_path)
    assert 25 < len({flag["case"] for flag in flags}) <= 40
    text = page_of(fresh).first_screen
    assert "More cases a day than the budget" in text and "The false share may fall" in text
    labels = write_lines(tmp_path / "labels.jsonl", ({"id": flag["id"], "is_fraud": 0} for flag in flags))
    assert command("refit", "--store", fresh.path, "--labels", labels) == 0
    text = page_of(fresh).first_screen
    assert "still waiting" in text and "The false share may fall" not in text and "lack a verdict" not in text


def test_a_label_counts_for_the_event_that_it_was_joined_to_and_can_be_corrected(rows, fresh, tmp_path):
    def run(day, *labels):
        events = [countries.event_of(row) | {"id": at} for at, row in enumerate(countries.between(rows, day, day + 1))]
        files = "--input", write_lines(tmp_path / "events.jsonl", events), "--output", tmp_path / "out"
        assert command("run", "--store", fresh.path, *files, "--keep-events", "9d") == 0
        return events

    first, second = run(30), run(31)
    card = {"card": second[5]["card"]}
    for label, verdict, stolen in (
        ({"is_fraud": 1}, 0, 0),
        (card | {"is_fraud": 1}, 1, second[5]["amount"]),
        ({"is_fraud": 0}, 0, 0),
    ):
        labels = write_lines(tmp_path / "labels.jsonl", [{"id": 5} | label])
        assert command("refit", "--store", fresh.path, "--labels", labels) == 0
        figures = report_on(fresh).results.figures
        assert (figures.events, figures.frauds, figures.fraud_money) == (len(first + second), verdict, stolen)


@pytest.mark.parametrize("id_field", ["id", None])
def test_a_feature_table_is_told_in_outliers_with_or_without_ids(tmp_path, capsys, id_field):
    store, stream = quick_store(tmp_path, id_field=id_field), transactions(1000, fraud_rate=0.05)
    frauds = [each for each in stream if each.fraud]
    log = serve(store, stream, keep_events=DAY)
    serve(store, labels=by_id(frauds) if id_field else [each.labelled() for each in frauds], log=log, keep_events=DAY)
    flagged = {flag["event"]["id"] for flag in log.read("flags")}
    caught = len(flagged & {each.event["id"] for each in frauds})
    assert command("report", "--store", store.path) == 0
    printed = capsys.readouterr().out
    assert printed.startswith(f"Caught {caught} of {len(frauds)} outliers")
    assert caught and f"Of {len(flagged)} cases, {len(flagged) - caught} held no outlier" in printed
    assert "not known how long labels take" in printed


def test_a_few_absurd_times_settle_no_week(rows, fresh, tmp_path):
    events = [countries.event_of(row) for row in countries.between(rows, 30, 32)]
    events[-1]["time"] = "2099-01-01T00:00:00Z"
    files = "--input", write_lines(tmp_path / "events.jsonl", events), "--output", tmp_path / "out"
    assert command("run", "--store", fresh.path, *files, "--keep-events", "9d", "--budget", 20) == 0
    results = report_on(fresh).results
    assert [week.waiting for week in results.weeks] == [True] * 3
    assert results.cases_a_day == pytest.approx(results.figures.cases / 2, rel=0.05)


def test_erased_payments_leave_the_figures(deployment, live):
    card = next(each.card for each in kept_of(live, deployment.payments)[::-1] if each.fraud and each.flagged)
    gone = {each.id for each in kept_of(live, deployment.payments) if each.card == card}
    assert command("erase", "--entity", card, "--store", live.path) == 0
    figures, total = report_on(live).results.figures, sums.add_up([e for e in deployment.payments if e.id not in gone])
    assert (figures.events, figures.cases) == (len(deployment.payments) - len(gone), total.cases)
    assert figures.caught_money == pytest.approx(total.saved)


def test_what_the_workers_redact_is_masked_without_being_asked_again(rows, fresh, tmp_path, capsys):
    stream = countries.between(rows, 30, 34)
    labels = write_lines(tmp_path / "labels.jsonl", ({"id": r["id"], "is_fraud": 1} for r in stream if r["is_fraud"]))
    files = "--input", write_lines(tmp_path / "events.jsonl", map(countries.event_of, stream)), "--labels", labels
    options = "--output", tmp_path / "out", "--keep-events", "9d", "--budget", 20, "--refit-after", 10**6
    assert command("run", "--store", fresh.path, *files, *options, "--redact", "amount", "--redact", "country") == 0
    text = page_of(fresh).text
    assert "Frauds caught" in text and "money" not in text.lower()
    expired.count_expired(fresh, fresh.kept.files(), 2e9, 0, 1e9)
    assert pl.read_parquet(fresh.totals)["fraud_money"].sum() == 0
    fresh.totals.unlink()
    assert command("report", "--store", fresh.path, "--segment", "country") == 2
    assert "which --redact masks" in capsys.readouterr().err


def test_screening_expired_events_again_counts_them_once(deployment, live, tmp_path):
    events = deployment.path.parent / "events.jsonl"
    options = "--input", events, "--output", tmp_path / "out", "--keep-events", "3650d", "--budget", 12
    assert command("run", "--store", live.path, *options) == 0
    assert report_on(live).results.figures.events == len(deployment.payments)
    expired.count_expired(live, live.kept.files(), 2e9, 0, 1e9)
    assert report_on(live).results.figures.events == len(deployment.payments)


def test_a_verdict_still_counts_when_its_label_has_gone_for_room(live):
    before, labels = report_on(live).results.figures, len(live.labels.query("SELECT key FROM labels"))
    with live.labels.writing() as database:
        bound_labels(database, 20)
    assert len(live.labels.query("SELECT key FROM labels")) < labels / 2
    assert report_on(live).results.figures == pytest.approx(before)


def test_ids_that_repeat_without_times_are_warned_of_and_booleans_are_words(store):
    stream = transactions(200, fraud_rate=0.1)
    log = serve(store, stream, keep_events=DAY)
    serve(store, labels=by_id(stream[:20]), log=log, keep_events=DAY)
    column = next(field.name for field in store.active().manifest().schema.fields if field.kind == "boolean")
    page = page_of(store, "--segment", column)
    assert "Ids repeat" not in page.text
    assert {row[column] for row in page.table("segment-1")} == {"true", "false"}
    for each in stream:
        each.event["amount"] += 1
    serve(store, stream, log=log, keep_events=DAY)
    assert "Ids repeat" in page_of(store).text


def test_redact_hides_the_money_of_a_store_that_has_it(live):
    assert command("report", "--store", live.path, "--redact", "amount", "--segment", "card previous amount") == 2
    assert "money" not in page_of(live, "--redact", "amount").text.lower()


def test_a_report_needs_neither_the_lock_of_a_refit_nor_keeps_that_of_the_pool(live, monkeypatch):
    other, read, free = Store(live.path), live_report._read, []

    def read_while_the_leader_works(*arguments):
        with other.labels.locked(timeout=0):
            other.kept.tidy(2e9, DAY, 1e9)
        free.append(other.kept.files() == [])
        return read(*arguments)

    expected, found = report_on(live).results.figures, []
    monkeypatch.setattr(live_report, "_read", read_while_the_leader_works)
    with other.making():
        thread = threading.Thread(target=lambda: found.append(report_on(live).results.figures))
        thread.start()
        thread.join(60)
    assert free == [True]
    assert found == [pytest.approx(expected)]


def test_what_a_killed_reader_left_is_removed_but_not_the_files_of_one_at_work(live):
    abandoned = live.path / f"reading-{'0' * 20}-killed"
    abandoned.mkdir()
    with unchanging(live) as first, unchanging(Store(live.path)):
        assert not abandoned.exists()
        assert len(first.kept.files()) == len(live.kept.files()) > 0
    assert list(live.path.glob("reading*")) == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--segment card", "no column 'card' for --segment"),
        ("--compare best", "--compare takes a version's number"),
        ("--compare 99", "has no version 99"),
        ("--compare latest", "the active one. `fit --hold` makes one"),
        ("--report .", "it is a folder"),
        ("--report STORE/active.json", "cannot be written into the store"),
    ],
)
def test_a_mistake_gets_one_line(live, capsys, options, cause):
    assert command("report", "--store", live.path, *options.replace("STORE", str(live.path)).split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


def test_a_store_without_kept_events_says_how_to_keep_them(fresh, capsys):
    assert command("report", "--store", fresh.path) == 2
    assert "--keep-events" in capsys.readouterr().err
