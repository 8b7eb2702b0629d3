"""What replications give: a table with a row for each method, and a column for each question."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from regenjax.basics.types import Numbers

OF_FIRST_HIT = ("cdf", "mean", "quantile", "cte")
QUANTITIES = (*OF_FIRST_HIT, "unavailability")
SINGLE = ("mean", "unavailability")
"""The quantities that are one number, with no time or probability."""
OFF_GRID = 5
"""A status, after those of the estimators: a cycle was far longer than any in the pilot run."""
REFUSED = 6
"""Another: the front call raised an `EstimationError`."""


class Outcome(NamedTuple):
    """Arrays over methods and columns; and before those, over replications, if there are several."""

    value: Numbers
    """NaN where a method has no estimate."""
    low: Numbers
    high: Numbers
    status: Numbers
    """It has no columns."""

    @property
    def replications(self) -> int:
        return len(self.value)

    def rows(self, which: slice) -> "Outcome":
        """Return some of the replications."""
        return Outcome(*(field[which] for field in self))


def columns(times: int, levels: int, unavailability: bool = False) -> dict[str, slice]:
    """Return where each quantity's columns lie."""
    ends = np.cumsum([0, times, 1, levels, levels, unavailability]).tolist()
    return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(QUANTITIES)}


class Placed(NamedTuple):
    """The outcomes of some of a study's methods, and the first of their columns."""

    outcomes: Iterator[Outcome]
    first_column: int


def _widened(outcome: Outcome, first_column: int, width: int) -> Outcome:
    after = width - first_column - outcome.value.shape[2]
    padding = ((0, 0), (0, 0), (first_column, after))
    value, low, high = (np.pad(x, padding, constant_values=np.nan) for x in outcome[:3])
    return Outcome(value, low, high, outcome.status)


def side_by_side(parts: Sequence[Placed], width: int) -> Iterator[Outcome]:
    """Yield the outcomes of all the methods together. Each part may come in lots of its own size."""
    waiting: list[Outcome | None] = [next(part.outcomes, None) for part in parts]
    while True:
        lots = [lot for lot in waiting if lot is not None]
        if len(lots) < len(parts):
            return
        count = min(lot.replications for lot in lots)
        blocks = [
            _widened(lot.rows(slice(count)), part.first_column, width)
            for lot, part in zip(lots, parts, strict=True)
        ]
        yield Outcome(*(np.concatenate(fields, axis=1) for fields in zip(*blocks, strict=True)))
        waiting = [
            lot.rows(slice(count, None)) if lot.replications > count else next(part.outcomes, None)
            for lot, part in zip(lots, parts, strict=True)
        ]
