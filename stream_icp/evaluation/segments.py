"""How each value of a column fares, such as each country: whose honest payments are flagged, and whose fraud."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl
from scipy import stats

from stream_icp.errors import InputError
from stream_icp.evaluation.wording import Note, Words, percent
from stream_icp.feedback.results.totals import SUMS
from stream_icp.inputs.files.columns import as_text, spellings
from stream_icp.inputs.files.table import Table
from stream_icp.inputs.names import quoted
from stream_icp.inputs.words import word
from stream_icp.streaming.outputs.redaction import Redaction

SUSPICIOUS = 0.01
"""The largest p-value that counts as suspicious. Unlike flags, that shows a bias even when little is flagged."""
_MOST_VALUES = 30
_UNEVEN = 3
_BY_CHANCE = 0.005

_HONEST = ~pl.col("fraud")
_SUMS = SUMS | {
    "honest": _HONEST.sum(),
    "honest_flagged": (_HONEST & pl.col("flagged")).sum(),
    "honest_suspicious": (_HONEST & (pl.col("p_value") <= SUSPICIOUS)).sum(),
}


class Segment(NamedTuple):
    """The events with one value. A case belongs to the value of its first flag."""

    value: str
    events: int
    honest: int
    honest_flagged: int
    honest_suspicious: int
    frauds: int
    caught: int
    fraud_money: float
    caught_money: float
    cases: int
    confirmed: int


class Segments(NamedTuple):
    column: str
    commonest: list[Segment]
    others: Segment | None

    @property
    def rows(self) -> list[Segment]:
        return [*self.commonest, *filter(None, [self.others])]

    def disparity(self, words: Words) -> Note | None:
        """If honest events of one value look suspicious several times as often as another's, and not by chance."""

        def at_least(each: Segment) -> float:
            count = each.honest_suspicious
            return float(stats.beta.ppf(_BY_CHANCE, count, each.honest - count + 1)) if count else 0.0

        def at_most(each: Segment) -> float:
            count = each.honest_suspicious
            return float(stats.beta.isf(_BY_CHANCE, count + 1, each.honest - count)) if count < each.honest else 1.0

        worst, best = max(self.commonest, key=at_least), min(self.commonest, key=at_most)
        if at_least(worst) <= _UNEVEN * at_most(best):
            return None
        high, low = (each.honest_suspicious / each.honest for each in (worst, best))
        return Note(
            f"Suspicion falls unevenly by {self.column}",
            f"{words.honest.capitalize()}s with {quoted(worst.value)} look suspicious "
            f"{f'{high / low:,.0f} times as often as' if low else 'far more often than'} those with "
            f"{quoted(best.value)}: {percent(high)} against {percent(low)}. So they risk more false alarms.",
        )


def by_segment(outcomes: pl.DataFrame, column: str, values: pl.Series) -> Segments:
    """`values` are the column's, as text, for each of the outcomes."""
    sums = {name: _SUMS[name] for name in Segment._fields if name != "value"}
    groups = outcomes.with_columns(value=values).group_by("value").agg(**sums)
    groups = groups.with_columns(pl.col("value").cast(pl.String).fill_null("(missing)"))
    groups = groups.sort("events", "value", descending=[True, False])
    rest = groups[_MOST_VALUES:].drop("value")
    others = Segment(f"({len(rest):,} more)", *rest.sum().row(0)) if len(rest) else None
    return Segments(column, [Segment(*row) for row in groups[:_MOST_VALUES].rows()], others)


def read_segments(table: Table, columns: Sequence[str], redaction: Redaction) -> dict[str, pl.Series]:
    """Some columns of history, by their own names. The spellings of one value, such as GB and gb, become its first."""
    values = {}
    for at in (table.find(name, "for --segment") for name in columns):
        if redaction.covers(name := table.names[at]):
            raise redacted_segment(name)
        if table.columns[at].dtype.is_nested():
            raise InputError(f"--segment needs a column of single values, and {quoted(name)} holds lists or objects.")
        cells = as_text(table.columns[at]).str.strip_chars()
        spelled = pl.DataFrame({"cell": cells, "word": spellings(cells, unquoted=False)})
        is_missing = pl.col("word").is_in(["", "nan", "null", *map(word, table.options.missing)])
        values[name] = spelled.select(pl.when(~is_missing).then(pl.col("cell").first().over("word"))).to_series()
    return values


def redacted_segment(column: str) -> InputError:
    return InputError(f"--segment would show the values of {quoted(column)}, which --redact masks.")
