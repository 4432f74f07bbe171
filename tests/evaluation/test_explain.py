"""`explain`, against the records of `run`."""

import re

import pytest

from stream_icp.evaluation.explanation import explain
from stream_icp.feedback.results import expired
from stream_icp.models.settings import FitSettings
from stream_icp.store.version import HISTORY, PROFILES
from stream_icp.training.updates import refit
from tests.evaluation.test_store_page import kept_of
from tests.feedback.helpers import DAY, files_of, serve
from tests.stores import command, quick_store, transactions


def facts_of(store, id_, **options):
    answer, facts = explain(store, id_, 3, **options)
    return answer, dict(facts[:6]), [text for _, text in facts[6:]]


def test_any_kept_event_gets_what_its_records_say_even_after_its_version_is_pruned(deployment, live):
    kept = kept_of(live, deployment.payments)
    assert kept[0].version in live.retired() and kept[0].version not in live.numbers()
    assert not {HISTORY, PROFILES} & {path.name for path in live.retired()[kept[0].version].path.iterdir()}
    assert 1 not in live.retired()
    kinds = {(each.version, each.flagged, each.opens, each.blocked, each.label): each for each in kept[::-1]}
    for each in kinds.values():
        answer, facts, reasons = facts_of(live, each.id)
        assert ("blocked" if each.blocked else "for review" if each.flagged else "not flagged") in answer
        for name, field in (("p-value", "p_value"), ("threshold", "threshold")):
            assert float(facts[name].split(":")[0]) == pytest.approx(deployment.scores[each.id][field], rel=1e-5)
        assert facts["version"].startswith(f"{each.version}, made by")
        assert facts["label"].startswith({True: "fraud", False: "honest payment", None: "none"}[each.label])
        if each.flagged:
            expected = deployment.flags[each.id]["reasons"]
            assert [float(re.search(r"effect (\S+)\)", text)[1]) for text in reasons] == [r["effect"] for r in expected]
            assert all(text.startswith(reason["field"]) for text, reason in zip(reasons, expected, strict=True))
            opener_is_kept = each.case in {other.id for other in kept}
            assert facts["case"].startswith(f"{each.case}, " if opener_is_kept else "one whose first flag")
            assert ("opened" if each.opens else "joined") in facts["case"]
        else:
            assert facts["case"] == "none" and reasons


def test_an_expired_id_is_told_from_an_unknown_one_until_it_is_erased(deployment, live, capsys):
    def said(id_):
        assert command("explain", id_, "--store", live.path) == 2
        return capsys.readouterr().err

    old = next(each.id for each in deployment.payments if not each.flagged and each.label is None)
    assert "has expired" in said(old)
    assert "is unknown" in said(old + "x") and "expired" not in said(old + "x")
    assert not any(old.encode() in content for path, content in files_of(live).items() if "versions" not in str(path))
    assert command("erase", old, "--store", live.path) == 0
    assert "nothing matched" not in capsys.readouterr().out
    assert "is unknown" in said(old)


def test_the_hashes_of_expired_ids_are_bounded_and_then_nothing_is_claimed(deployment, live, capsys):
    for file in live.kept.files():
        expired.count_expired(live, [file], 2e9, 0, most_bytes=400_000)
        file.path.unlink()
    assert 0 < sum(path.stat().st_size for path in live.expired_ids.iterdir()) <= 20_000
    for each, said in (
        (deployment.payments[0], "unknown, or expired longer ago"),
        (deployment.payments[-1], "has expired"),
    ):
        assert command("explain", each.id, "--store", live.path) == 2
        assert said in capsys.readouterr().err


def test_erase_reaches_a_case_and_a_retired_version(deployment, live, capsys):
    kept = kept_of(live, deployment.payments)
    joined = next(each for each in kept[::-1] if each.flagged and not each.opens)
    retired = live.retired()[kept[0].version]
    calibrating = retired.calibration().ids[0]
    assert command("erase", joined.case, calibrating, "--store", live.path) == 0
    assert calibrating not in retired.calibration().ids
    assert facts_of(live, kept[0].id)[2]
    capsys.readouterr()
    assert command("explain", joined.id, "--store", live.path) == 0
    assert joined.case not in capsys.readouterr().out
    assert command("explain", joined.case, "--store", live.path) == 2


def test_redact_masks_reasons_and_the_ids_of_a_case(deployment, live):
    def is_about_the_amount(each):
        return any(reason["feature"] == "amount" for reason in deployment.flags[each.id]["reasons"])

    each = next(
        e for e in kept_of(live, deployment.payments)[::-1] if e.flagged and not e.opens and is_about_the_amount(e)
    )
    assert f"{each.amount:,.2f}".removesuffix(".00") in str(facts_of(live, each.id))
    _, facts, reasons = facts_of(live, each.id, redact=["amount", "id"])
    assert each.case not in facts["case"]
    assert facts["threshold"] == "[redacted]", "under --priority money it is proportional to the amount"
    assert all("[redacted]" in text for text in reasons if "amount" in text)


def test_what_a_worker_redacts_now_is_masked_in_earlier_events_too(store, capsys):
    stream = transactions(400, fraud_rate=0.1)
    log = serve(store, stream[:200], keep_events=DAY, reasons=1)
    flag = log.read("flags")[0]
    field = flag["reasons"][0]["feature"]
    assert "[redacted]" not in facts_of(store, flag["id"])[2][0]
    serve(store, stream[200:], log=log, keep_events=DAY, redact=(field,))
    _, facts, reasons = facts_of(store, flag["id"])
    assert reasons[0].startswith(f"{field} [redacted]")
    largest = max(each["p_value"] for each in log.read("flags") if each["window"] == flag["window"])
    assert facts["threshold"].startswith(f"{largest:.6g}: the largest p-value flagged in its window")


def test_an_id_stays_text_and_is_found_however_it_is_spelled(store, capsys):
    stream = transactions(100)
    stream[0].event["id"], stream[1].event["id"] = "A\x1b[2J'; --", 7
    serve(store, stream, keep_events=DAY)
    for asked in ("A\x1b[2J'; --", "a\x1b[2j'; --", "7.0"):
        assert command("explain", asked, "--store", store.path) == 0
        assert "\x1b" not in capsys.readouterr().out
    assert command("explain", "caf\udce9", "--store", store.path) == 2


def test_a_retired_version_goes_with_its_events_and_keeps_the_rows_that_it_needs_to_load(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_icp.store.versions.KEPT_VERSIONS", 1)
    monkeypatch.setattr("tests.stores.QUICK", FitSettings(toolbox=["half-space-trees"]))
    store, stream = quick_store(tmp_path, size=1000), transactions(100)
    serve(store, stream, keep_events=DAY)
    before = facts_of(store, stream[0].event["id"])
    for pin in store.pins.folder.iterdir():
        pin.unlink()
    refit(store), refit(store)
    assert (list(store.retired()), facts_of(store, stream[0].event["id"])) == ([1], before)
    store.kept.tidy(2e9, DAY, 1e9)
    refit(store)
    assert store.retired() == {}
