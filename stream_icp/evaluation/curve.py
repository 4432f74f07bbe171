"""What is caught for so many cases a day, by each priority and by the amount alone."""

from collections.abc import Callable
from typing import NamedTuple

from stream_icp.evaluation.hindsight import AMOUNT, MONEY, SUSPICION, Hindsight
from stream_icp.feedback.results.totals import Figures, a_day
from stream_icp.policy import FIRST_BUCKET_DAYS

NAMES = {SUSPICION: "by suspicion", MONEY: "by money", AMOUNT: "by amount alone"}

_ROUND_NUMBERS = [digit * 10**power / 100 for power in range(11) for digit in (1, 2, 5)]
_ROWS = 8
_MOST_REVIEWED = 0.05
"""The curve ends at about this share of the events, unless more were reviewed."""
_WORTH_REVIEWING = 20
"""A larger budget is recommended while each further 1% of the events in review catches so many percent more."""


class Point(NamedTuple):
    caught: float
    """A share of the money, or else of the frauds."""
    false_share: float | None


TryBudget = Callable[[float, str], Figures | None]
"""What `--budget` gives with a `--priority`, unless the model cannot have that priority."""


class Curve(NamedTuple):
    """Budgets are cases a day, or cases in all if the days are not known."""

    days: float | None
    events: int
    total: float
    """The money in fraud, or else the number of frauds."""
    rows: dict[float, dict[str, Point]]
    """By each of some round budgets, and by order."""
    tried: bool
    """Whether `--budget` itself gave the points of the priorities. Any other keeps one threshold for the whole time."""
    cases: int
    caught: float
    """The cases that the screening itself opened, and the share that it caught."""

    def recommended(self, orders: tuple[str, ...]) -> tuple[float, str]:
        """The budget and the priority beyond which more cases add little, of those that beat the screening."""

        def gain(choice: tuple[float, str]) -> float:
            budget, order = choice
            return self.rows[budget][order].caught - _WORTH_REVIEWING * budget * (self.days or 1) / self.events

        choices = [(budget, order) for budget, row in self.rows.items() for order in orders if order in row]
        better = [(budget, order) for budget, order in choices if self.rows[budget][order].caught > self.caught]
        return max(better or choices, key=gain)


def draw_curve(
    hindsight: Hindsight, screened: Figures, days: float, in_money: bool, try_budget: TryBudget | None
) -> Curve | None:
    """`screened` are the figures of the same events. Without any fraud there is no curve."""
    worth, per_day = hindsight.worth(in_money), a_day(1, days) is not None
    if not (total := float(worth.sum())):
        return None
    scale, most = days if per_day else 1.0, max(_MOST_REVIEWED * len(worth), 1.5 * screened.cases, 2)
    last = next(at for at, budget in enumerate(_ROUND_NUMBERS) if budget * scale >= most)
    budgets = [budget for budget in _ROUND_NUMBERS[: last + 1] if budget * scale >= 1][-_ROWS:]
    rows: dict[float, dict[str, Point]] = {budget: {} for budget in budgets}
    try_budget = try_budget if per_day else None
    for order in NAMES if in_money else [SUSPICION]:
        if try_budget and order != AMOUNT:
            for budget in budgets:
                if figures := try_budget(budget, order):
                    rows[budget][order] = Point(figures.worth_caught(in_money) / total, figures.false_share)
        else:
            # A budget starts with some cases in hand, so what is set beside it gets those too.
            sweep, days_of_cases = hindsight.sweep(order), scale + FIRST_BUCKET_DAYS if try_budget else scale
            for budget in budgets:
                taken, cases, false = sweep.within(budget * days_of_cases)
                rows[budget][order] = Point(float(worth[taken].sum()) / total, false / cases if cases else None)
    caught = screened.worth_caught(in_money) / total
    return Curve(days if per_day else None, len(worth), total, rows, try_budget is not None, screened.cases, caught)
