"""A report's figures, added up in plain Python from the records of `run` and from the truth."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from statistics import median
from types import SimpleNamespace

import numpy as np
import pytest

from stream_icp.evaluation.intervals import share_interval
from stream_icp.evaluation.wording import decimal, money, pace, percent
from stream_icp.plurals import counted
from tests.stores import read_lines

DAY = 86_400


def read_records(folder, events, labels):
    """Each scored payment with its decision. `labels` say by id whether it is fraud."""
    flags = {flag["id"]: flag for flag in read_lines(folder / "flags.jsonl")}
    windows = {window["window"]: window for window in read_lines(folder / "windows.jsonl")}
    events, payments = {event["id"]: event for event in events}, []
    for score in read_lines(folder / "scores.jsonl"):
        event, flag, window = events[score["id"]], flags.get(score["id"]), windows[score["window"]]
        payments.append(
            SimpleNamespace(
                **event | {"time": datetime.fromisoformat(event["time"]).timestamp()},
                p_value=score["p_value"],
                version=score["model"],
                flagged=flag is not None,
                case=flag and flag.get("case", flag["id"]),
                opens=bool(flag and flag.get("opens_case", True)),
                blocked=bool(flag and flag.get("action") == "block"),
                label=labels.get(score["id"]),
                fraud=bool(labels.get(score["id"])),
                forecast=window.get("expected_false_cases", window["expected_false"]) / window["size"],
            )
        )
    verdicts = defaultdict(set)
    for each in payments:
        verdicts[each.case].add(each.label)
    for each in payments:
        each.confirmed = each.opens and True in verdicts[each.case]
        each.cleared = each.opens and not each.confirmed and False in verdicts[each.case]
    return payments


def share(part, whole):
    return percent(part / whole if whole else None)


def add_up(payments):
    frauds = [each for each in payments if each.fraud]
    cases = sum(each.opens for each in payments)
    return SimpleNamespace(
        frauds=len(frauds),
        caught=sum(each.flagged for each in frauds),
        stolen=sum(each.amount for each in frauds),
        saved=sum(each.amount for each in frauds if each.flagged),
        lost=sum(each.amount for each in frauds if not each.flagged),
        cases=cases,
        false=cases - sum(each.confirmed for each in payments),
        forecast=sum(each.forecast for each in payments),
    )


def days_of(payments):
    return (max(each.time for each in payments) - min(each.time for each in payments)) / DAY


def monday(time):
    day = datetime.fromtimestamp(time, UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    return day - timedelta(days=day.weekday())


def cases_of(flagged, span):
    """The flags of each case, which go on for as long as one of their card follows within the span."""
    cases, latest = [], {}
    for each in sorted(flagged, key=lambda each: each.time):
        if not span or each.card not in latest or each.time - latest[each.card][-1].time > span:
            latest[each.card] = []
            cases.append(latest[each.card])
        latest[each.card].append(each)
    return cases


def best(payments, priority, cases, span):
    """Take payments by priority until one more would make too many cases. Return the money caught, and those cases."""
    by_card, count, taken = defaultdict(list), 0, []
    for each in sorted(payments, key=lambda each: -priority(each)):
        own = by_card[each.card]
        count += len(cases_of([*own, each], span)) - len(cases_of(own, span))
        if count > cases:
            break
        own.append(each)
        taken.append(each)
    return sum(each.amount for each in taken if each.fraud), cases_of(taken, span)


def priorities(payments):
    least = 0.01 * median(each.amount for each in payments)
    return {
        "by suspicion": lambda each: 1 / each.p_value,
        "by money": lambda each: max(each.amount, least) / each.p_value,
        "by amount alone": lambda each: each.amount,
    }


def false_share(cases):
    return share(sum(not any(each.fraud for each in case) for case in cases), len(cases))


def assert_first_screen(page, payments):
    total, text, days = add_up(payments), page.first_screen, days_of(payments)
    caught, false = share(total.saved, total.stolen), share(total.false, total.cases)
    assert 0 < total.saved < total.stolen and 0 < total.false < total.cases
    assert re.search(rf"Caught {money(total.saved)} of the {money(total.stolen)} at stake in (known )?fraud", text)
    for said in (
        f"({caught}), and missed {money(total.lost)}. That took {pace(total.cases / days)} cases a day, and {false} of",
        f"Money caught {money(total.saved)} {caught}; ",
        f"Money missed {money(total.lost)} in {counted(total.frauds - total.caught, 'payment')}",
        f"Cases a day {pace(total.cases / days)} {total.cases:,} in all",
        f"False alarms {false} of cases",
        f"caught {total.caught:,} of {total.frauds:,} frauds ({share(total.caught, total.frauds)})",
        f"with {sum(each.flagged for each in payments):,} flags",
        f"Of {total.cases:,} cases, {total.false:,} held no fraud, "
        f"where {min(total.forecast, total.cases):,.0f} had been forecast",
    ):
        assert said in text
    blocks = [each for each in payments if each.opens and each.blocked]
    said = f"Blocks opened {len(blocks):,} of the cases, {sum(not each.confirmed for each in blocks):,} of them"
    assert (said in text) == bool(blocks)
    _assert_intervals(text, payments)
    assert not re.search("p-value|outlier|inlier|calibration|recall", text, re.IGNORECASE)


def _assert_intervals(text, payments):
    """They are those of each card's sums, and hold the plain bootstrap's."""
    by_card = defaultdict(list)
    for each in payments:
        by_card[each.card].append(each)
    cards = [add_up(own) for own in by_card.values()]
    draws = np.random.default_rng(0).integers(len(cards), size=(4000, len(cards)))
    for name, part, whole in (("share of the money caught", "saved", "stolen"), ("false share", "false", "cases")):
        parts, wholes = (np.array([getattr(card, key) for card in cards]) for key in (part, whole))
        low, high = 100 * np.quantile(parts[draws].sum(1) / wholes[draws].sum(1), (0.025, 0.975))
        said = [float(each) for each in re.search(rf"the {name} could be ([\d.]+)% to >?([\d.]+)%", text).groups()]
        assert said[0] <= low + 2 and said[1] >= high - 2
        assert said == pytest.approx(100 * np.array(share_interval(parts / 1, wholes / 1)), abs=3)


def assert_amount_alone(page, payments, span):
    total = add_up(payments)
    saved, _ = best(payments, lambda each: each.amount, total.cases, span)
    assert f"largest payments would have caught {money(saved)} ({share(saved, total.stolen)})" in page.first_screen


def assert_budgets(page, payments, span, orders, days_in_hand=0):
    rows, stolen = page.table("budgets"), add_up(payments).stolen
    assert len(rows) >= 6
    for row in rows:
        for order in orders:
            allowed = float(row["cases a day"].replace(",", "")) * (days_of(payments) + days_in_hand)
            saved, cases = best(payments, priorities(payments)[order], allowed, span)
            assert (row[f"caught {order}"], row[f"false {order}"]) == (share(saved, stolen), false_share(cases))


def assert_weeks(page, payments, label_delay=None):
    """A store's table also has verdicts, and says by the `label_delay` which weeks wait."""
    weeks = defaultdict(list)
    for each in payments:
        weeks[f"{monday(each.time):%Y-%m-%d}"].append(each)
    first, last = min(each.time for each in payments), max(each.time for each in payments)
    rows = page.table("weeks")
    assert [row["week from"] for row in rows] == [*weeks, "all"]
    for row, own in zip(rows, [*weeks.values(), payments], strict=True):
        total, start, end = add_up(own), monday(own[0].time).timestamp(), monday(own[-1].time).timestamp() + 7 * DAY
        days = (min(end, last) - max(start, first)) / DAY
        expected = {
            "cases": f"{total.cases:,}",
            "a day": pace(total.cases / days if days >= 0.25 else None),
            "false": share(total.false, total.cases),
            "forecast": share(min(total.forecast, total.cases), total.cases),
            "money caught": money(total.saved),
            "money missed": money(total.lost),
            "share caught": share(total.saved, total.stolen),
        }
        if "versions" in row:
            spans = [[int(number) for number in part.split("-")] for part in row["versions"].split(",")]
            assert {at for span in spans for at in range(span[0], span[-1] + 1)} == {each.version for each in own}
        if label_delay is not None:
            expected["confirmed"] = f"{sum(each.confirmed for each in own):,}"
            expected["cleared"] = f"{sum(each.cleared for each in own):,}"
            expected["chargebacks"] = "" if own is payments else "waiting" if end + label_delay > last else "settled"
        assert {key: row[key] for key in expected} == expected


def assert_segments(page, payments, column, table="segment-1"):
    by_value = defaultdict(list)
    for each in payments:
        by_value[getattr(each, column) or "(missing)"].append(each)
    rows = page.table(table)
    assert sorted(row[column] for row in rows) == sorted(by_value)
    for row in rows:
        own = by_value[row[column]]
        total, honest = add_up(own), [each for each in own if not each.fraud]
        assert row == {
            column: row[column],
            "payments": f"{len(own):,}",
            "honest payments flagged": share(sum(each.flagged for each in honest), len(honest)),
            "honest payments suspicious": share(sum(each.p_value <= 0.01 for each in honest), len(honest)),
            "frauds": f"{total.frauds:,}",
            "frauds caught": share(total.caught, total.frauds),
            "money caught": money(total.saved),
            "money missed": money(total.lost),
            "cases": f"{total.cases:,}",
            "false": share(total.false, total.cases),
        }


def assert_checks(page, payments):
    honest = [each.p_value for each in payments if not each.fraud]
    assert f"Of {len(honest):,} screened inliers" in page.text
    tails = re.findall(r"(\S+%) have p ≤ (0\.\d+)", page.text)
    assert len(tails) >= 4
    for said, threshold in tails:
        assert said == share(sum(each <= float(threshold) for each in honest), len(honest))


def assert_top_flags(page, payments):
    by_id, rows = {each.id: each for each in payments}, page.table("top-flags")
    shown = [by_id[row["id"].split()[0]] for row in rows]
    smallest = sorted(each.p_value for each in payments if each.flagged)[:10]
    assert [each.p_value for each in shown[:10]] == pytest.approx(smallest)
    for row, each in zip(rows, shown, strict=True):
        assert (row["p-value"], row["Label"]) == (decimal(each.p_value), "fraud" if each.fraud else "honest payment")
