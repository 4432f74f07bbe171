"""The level and the budget in cases, on raw transactions through `fit` and `run`, with refits off.

    python -m benchmarks.queue DATA_FOLDER [DATA_SET ...] [--seeds 3]

Each row adds up its seeds. The exit code is 1 if a row misses one of its bounds.
"""

import argparse
import math
import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from benchmarks.queue.runs import Figures, FittedCase
from benchmarks.transactions.cases import define

RELEASED = "level 0.1, the released rule"


class Row(NamedTuple):
    """Settings of `run`, and the bounds on what they give."""

    name: str
    settings: dict[str, Any]
    most_false: float = 1.0
    least_recall: float = 0.0
    least_money: float = 0.0


def _budget(cases: float, priority: str, least_money: float = 0.0) -> Row:
    return Row(f"{cases:g} a day, by {priority}", {"budget": cases, "priority": priority}, least_money=least_money)


ROWS = {
    "issuer": [Row("level 0.1", {}, most_false=0.12), _budget(3, "suspicion"), _budget(3, "money")],
    "handbook": [Row("level 0.1", {}, most_false=0.12), Row("level 0.1, `--cases 0`", {"cases": 0}, 0.12, 0.68)],
    "median-20d": [Row("level 0.1", {}), _budget(30, "suspicion"), _budget(30, "money", least_money=0.65)],
    "sparkov": [Row("level 0.1", {}, most_false=0.15), _budget(2, "suspicion"), _budget(2, "money")],
    "adyen": [_budget(10, "suspicion"), _budget(40, "suspicion")],
}


def measure(name: str, data: Path, seeds: int) -> dict[str, Figures]:
    runs = defaultdict(list)
    for seed in range(seeds):
        with TemporaryDirectory(prefix="stream-icp-queue-") as folder:
            fitted = FittedCase(define(name, data, seed), seed, Path(folder))
            for row in ROWS[name]:
                figures = fitted.run(**row.settings)
                if not row.settings:
                    runs[RELEASED].append(fitted.by_the_released_rule())
                runs[row.name].append(figures)
    return {row: Figures.total(each) for row, each in runs.items()}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.queue", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", metavar="DATA_SET", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(ROWS):
        parser.error(f"unknown data set {min(unknown)!r}; choose from {', '.join(ROWS)}")
    print("| data | queue | recall | money | cases | false cases | forecast | budget used |\n" + "|---" * 8 + "|")
    missed = []
    for name in arguments.names or ROWS:
        rows = {row.name: row for row in ROWS[name]}
        for title, each in measure(name, arguments.data, arguments.seeds).items():
            row = rows.get(title, Row(title, {}))
            used = each.cases / each.days / row.settings["budget"] if "budget" in row.settings else None
            forecast = "" if math.isnan(each.forecast) else f"{each.forecast:,.0f}"
            print(
                f"| {name} | {title} | {each.recall:.3f} | {each.money:.3f} | {each.cases:,} | {each.false_cases:,} "
                f"({each.false_share:.3f}) | {forecast} | {'' if used is None else f'{used:.1%}'} |",
                flush=True,
            )
            bounds = {
                "false share": each.false_share <= row.most_false,
                "recall": each.recall >= row.least_recall,
                "money": each.money >= row.least_money,
                "use of the budget": used is None or 0.9 <= used <= 1.03,
            }
            missed += [f"{name}, {title}: {bound}" for bound, met in bounds.items() if not met]
    print(*(f"Missed: {name}" for name in missed), sep="\n")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
