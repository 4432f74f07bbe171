"""`review`, and its file's way back through `refit --labels`."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest

from stream_icp.feedback.store import Store
from tests.stores import command, read_lines

IDS = ["007", "4123456789012345678", "4123456789012345679", "=1+1", "1-2", "a;=b", "Zoë"]


def review(store, path, top=7):
    assert command("review", "--store", store.path, "--top", top, "--output", path) == 0
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def send_back(store, path, rows, verdicts):
    """Save as a European spreadsheet does: semicolons, a code page, and numbers rounded with a decimal comma."""

    def saved(cell):
        return f"{float(cell.lstrip(chr(39))):.2E}".replace(".", ",") if re.fullmatch(r"'?-?[\d.]+", cell) else cell

    with path.open("w", encoding="cp1252", newline="") as file:
        writer = csv.writer(file, delimiter=";")
        writer.writerow(rows[0])
        for row, verdict in zip(rows, verdicts, strict=False):
            writer.writerow([*map(saved, list(row.values())[:-1]), verdict])
    return command("refit", "--store", store.path, "--labels", path)


def with_worst_ids(fitted, tmp_path, ids, others=None):
    calibration = fitted.calibration
    worst = np.argsort(fitted.pipeline.score(calibration.rows)[:, 0], kind="stable")
    names = calibration.ids.copy() if others is None else np.full(len(calibration), others, object)
    names[worst[: len(ids)]] = ids
    store = Store(tmp_path / "other")
    store.publish(replace(fitted, calibration=replace(calibration, ids=names)))
    return store, worst


@pytest.mark.parametrize("named", [True, False])
def test_the_file_survives_a_spreadsheet_and_removes_only_confirmed_outliers(fitted, tmp_path, named):
    store, worst = with_worst_ids(fitted, tmp_path, IDS) if named else with_worst_ids(fitted, tmp_path, [], "")
    rows = review(store, path := tmp_path / "review.csv")
    assert (next(iter(rows[0])), list(rows[0])[-1], {row["is_fraud"] for row in rows}) == ("id", "is_fraud", {""})
    assert [float(row["amount"]) for row in rows] == fitted.calibration.rows.numbers[worst[:7], 0].tolist()
    assert all(row["reasons"] for row in rows)
    if named:
        assert [row["id"] for row in rows] == [*("'" + each for each in IDS[:5]), "a;'=b", "Zoë"]

    assert send_back(store, path, rows, ["1", "TRUE", "0", "yes", "", "", "no"]) == 0
    folder, gone = store.active(), worst[[0, 1, 3]]
    assert folder.calibration().rows == fitted.calibration.rows.take(np.setdiff1d(worst, gone))
    assert sorted(folder.labelled().marks()) == sorted(fitted.calibration.take(gone).marks())
    assert not store.dead_letters.exists()
    again = {row["review_row"] for row in review(store, path, 2000)}
    assert [row["review_row"] in again for row in rows] == [False] * 4 + [True, True, False]
    assert (tmp_path / "review.previous-1.csv").read_bytes().startswith(b"id;")

    assert send_back(store, path, rows, ["0"]) == 0
    assert (len(store.active().calibration()), len(store.active().labelled())) == (len(worst) - 2, 2)


def test_of_equal_rows_without_ids_each_label_removes_one(fitted, tmp_path):
    worst = np.argmin(fitted.pipeline.score(fitted.calibration.rows)[:, 0])
    calibration = fitted.calibration + fitted.calibration.take(np.array([worst] * 2))
    store, _ = with_worst_ids(replace(fitted, calibration=calibration), tmp_path, [], "")
    rows = review(store, path := tmp_path / "review.csv", 3)
    for verdicts, left in [(["1", "0", "1"], 1), ([], 1), (["0"], 2)]:
        assert (send_back(store, path, rows, verdicts) if verdicts else command("refit", "--store", store.path)) == 0
        assert len(store.active().calibration()) == len(fitted.calibration) - 1 + left


def test_a_blank_file_or_an_unknown_row_is_named(store, tmp_path, capsys):
    rows = review(store, path := tmp_path / "review.csv", 2)
    assert send_back(store, path, rows, ["", ""]) == 2
    assert "is_fraud is blank" in capsys.readouterr().err
    assert send_back(store, path, [rows[0] | {"review_row": "row-0"}], ["1"]) == 2
    assert "names no calibration row" in read_lines(store.dead_letters)[0]["detail"]
    assert command("review", "--store", store.path, "--output", tmp_path) == 2


def test_a_reviewed_payment_leaves_calibration_and_becomes_a_report(raw, tmp_path):
    rows = review(raw, path := tmp_path / "review.csv", 3)
    assert "card" not in rows[0]
    assert send_back(raw, path, rows, ["1"]) == 0
    assert (raw.active().trimmed().ids.tolist(), len(raw.snapshot.read().reports)) == ([rows[0]["id"]], 1)
