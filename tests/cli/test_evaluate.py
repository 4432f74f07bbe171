import csv
import re
import stat

import pytest

from devtools.feature_tables import simulate
from stream_icp.demo.simulation import write_history
from tests.evaluation.pages import Page
from tests.stores import QUICK_TOML, command
from tests.support import public_data

LABEL = ("--label", "is_fraud")
IN_ORDER = (*LABEL, "--id", "id", "--time", "timestamp")


@pytest.fixture
def evaluate(tmp_path, monkeypatch, capsys):
    """Run the command in a folder of its own, and return its status, what it printed and its errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    (tmp_path / "quick.toml").write_text(QUICK_TOML)

    def run(*options, history="history.csv", transactions=None):
        if history == "history.csv":
            write_history(tmp_path / history, transactions or simulate(4000, fraud_rate=0.04))
        status = command("evaluate", history, "--config", "quick.toml", "--verbose", *options)
        return status, *capsys.readouterr()

    return run


def rows(printed):
    """The comparison's rows, by level and window size."""
    found = re.findall(r"^ *(0\.\d+) +([\d,]+) +(.*%.*)$", printed, re.MULTILINE)
    return {(float(level), int(size.replace(",", ""))): figures.split() for level, size, figures in found}


def test_the_terminal_and_the_page_tell_the_same_backtest(evaluate, tmp_path):
    status, printed, _ = evaluate(*IN_ORDER, "--report", "report.html")
    assert status == 0
    table = rows(printed)
    assert list(table) == [(level, size) for level in (0.05, 0.1, 0.2) for size in (30, 100, 300)]
    assert {len(figures) for figures in table.values()} == {9}
    frauds = sum(each.fraud for each in list(simulate(4000, fraud_rate=0.04))[2400:])
    headline = re.search(rf"Caught (\d+) of {frauds} outliers \((\d+%)\)\. .+? and (\S+) of the cases", printed)
    assert int(headline[1]) > frauds / 4
    recall, _, pooled = table[0.1, int(re.search(r"Recommended: --window (\d+)", printed)[1])][:3]
    assert (recall, pooled) == (headline[2], headline[3])
    assert "raise --window-seconds from 60" in printed

    page = Page(tmp_path / "report.html")
    for part in (headline[0], "Histogram", "QQ plot", "Flags over time", "leaderboard", "logistic", "tx-0000"):
        assert part in page.text
    for caution in ("no p-value is below 1/", "The guarantee is per window", "It averages over calibration sets"):
        assert caution in page.text
    assert len(page.links) == 6
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert stat.S_IMODE((tmp_path / "report.html").stat().st_mode) == 0o600


def test_without_a_time_column_the_seed_decides_and_the_shuffle_is_admitted(evaluate):
    first, again, other = (evaluate(*LABEL, "--seed", seed, transactions=simulate(1000))[1] for seed in (1, 1, 2))
    assert first == again
    assert rows(first) != rows(other)
    assert "name a time column such as 'timestamp' with --time" in first


def test_the_users_own_level_and_window_join_the_comparison(evaluate):
    status, printed, _ = evaluate(*IN_ORDER, "--alpha", 0.15, "--window", 250, "--preset", "paper")
    assert status == 0
    recall, mean_fdp = rows(printed)[0.15, 250][:2]
    assert "The level was 15%" in printed and f"outliers ({recall})" in printed
    assert re.search(f"With windows of 250, .* per window, which was {mean_fdp}", printed)


def test_a_baseline_that_does_better_is_admitted(evaluate, tmp_path):
    advice = "The random forest caught clearly more"
    for model, beaten in (("gaussian", True), ("random-forest", False)):
        (tmp_path / "quick.toml").write_text(f'toolbox = ["{model}"]')
        assert (advice in evaluate(*IN_ORDER, "--window", 100)[1]) == beaten


def test_a_window_is_cut_to_the_history_and_the_table_to_the_terminal(evaluate, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    printed = evaluate(*IN_ORDER, "--window", 5000, transactions=simulate(1000))[1]
    assert "Too few rows for --window 5000" in printed
    assert "With windows of 400, " in printed
    assert printed.count("level  window") == 3
    assert {len(figures) for figures in rows(printed).values()} == {3}


@pytest.mark.parametrize(
    ("frauds", "said"),
    [
        ([], "Recall cannot be measured"),
        ([10], "Recall cannot be measured"),
        ([990], "No labelled outliers to learn from"),
        ([10, 20, 30, 980, 990], "Few outliers to judge by"),
        (range(600, 1000), "no inlier to check them on"),
    ],
)
def test_a_history_with_few_of_either_kind_gets_a_page_that_says_so(evaluate, tmp_path, frauds, said):
    pairs = enumerate(zip(simulate(1000, fraud_rate=0), simulate(1000, fraud_rate=1), strict=True))
    history = [pair[at in frauds] for at, pair in pairs]
    assert evaluate(*IN_ORDER, "--report", "report.html", transactions=history)[0] == 0
    text = Page(tmp_path / "report.html").text
    assert said in text
    assert not re.search(r"\b(nan|inf)\b|None[%,.]", text)


def test_the_users_text_stays_text(evaluate, tmp_path):
    odd = "<script>x<\\script>{{7*7}}[bold]$\\frac$\x1b[2J\u202e"
    name = "<img src=x onerror=y>[red].csv"
    with (tmp_path / name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["id" + odd, "time" + odd, "shop" + odd, "constant" + odd, "amount", "is_fraud"])
        for at in range(1000):
            fraud = at % 20 == 0
            writer.writerow([f"{odd}{at}", at, odd if fraud else "ab"[at % 2], 1, at % 7 + 50 * fraud, int(fraud)])
    options = ("--id", "id" + odd, "--time", "time" + odd, "--report", "report.html")
    status, printed, _ = evaluate(*LABEL, *options, history=name)
    assert status == 0
    shown = "<script>x<\\script>{{7*7}}[bold]$\\frac$\\x1b[2J\\u202e"
    assert name in printed and "constant" + shown in printed
    page = Page(tmp_path / "report.html")
    for text in (name, "shop" + shown, "constant" + shown, shown + "600"):
        assert text in page.text
    assert "script" not in page.tags
    assert "onerror" not in dict(page.attributes)
    assert not {"\x1b", "\u202e"} & set(printed + page.text)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "--label is missing"),
        (("--label", "fraud"), "no column 'fraud'"),
        ((*LABEL, "--time", "when"), "no column 'when' for --time"),
        ((*LABEL, "--time", "IS_FRAUD"), "--time and --label name the same column"),
        ((*LABEL, "--time", "currency"), "in column 'currency'"),
        ((*LABEL, "--time", "km_from_home"), "gives its row no time"),
        ((*LABEL, "--alpha", 1), "--alpha is not valid"),
        ((*LABEL, "--window", 0), "--window is not valid"),
        ((*LABEL, "--procedure", "best"), "--procedure is not valid"),
        ((*LABEL, "--report", "absent/report.html"), "No such file or directory"),
        ((*LABEL, "--report", "."), "it is a folder"),
        ((*LABEL, "--report", "history.csv"), "would replace its own input"),
        ((*LABEL, "--report", "quick.toml"), "would replace its own input"),
    ],
)
def test_a_mistake_gets_one_line_before_any_fitting(evaluate, tmp_path, options, cause):
    status, printed, errors = evaluate(*options, transactions=simulate(100))
    assert (status, printed) == (2, "")
    (line,) = errors.splitlines()
    assert cause in line
    assert (tmp_path / "history.csv").read_text().startswith("id,")


def test_on_insurance_claims_it_says_why_it_flags_little(evaluate):
    status, printed, _ = evaluate("--label", "FraudFound_P", history=public_data("claims.csv.gz"))
    assert status == 0
    assert "Why it flags little: weak separation" in printed
    assert "PolicyNumber (id-like" in printed


def test_comments_on_the_comparison_come_only_with_it(evaluate, capsys, tmp_path):
    (tmp_path / "quick.toml").write_text('toolbox = ["random-forest"]')
    verbose = evaluate(*IN_ORDER, "--window", 100)[1]
    assert command("evaluate", "history.csv", "--config", "quick.toml", *IN_ORDER, "--window", 100) == 0
    brief = capsys.readouterr().out
    assert brief.splitlines()[0] == verbose.splitlines()[0]
    for part in ("Beside single models", "level  window"):
        assert (part in verbose, part in brief) == (True, False)
