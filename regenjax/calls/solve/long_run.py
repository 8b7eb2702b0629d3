"""The long-run measures of a chain that can be listed, without simulation."""

from typing import TYPE_CHECKING

from regenjax.analysis.recurrent import LARGE_PARTS, SMALL_PARTS, growing_parts, recurrent
from regenjax.analysis.solver.solution import MAX_SOLVED
from regenjax.analysis.solver.stationary import Shares, settled_shares, shares_of
from regenjax.analysis.survey import TABLE_STATES, Survey
from regenjax.basics.caller import Signposts, of_first_hit
from regenjax.basics.display import Summary, number
from regenjax.basics.extras import to_frame
from regenjax.basics.laws.report import LONG_RUN, long_run_report, long_run_rows

if TYPE_CHECKING:
    from pandas import DataFrame


def exact_shares(survey: Survey) -> Shares:
    """Return a model's exact long-run measures.

    If it has too many states, they are those of a part near the start, beyond which the rest make no
    difference.
    """
    model = survey.whole.model
    start = survey.landmarks.start

    def solved() -> Shares:
        for limit, sizes in ((TABLE_STATES, SMALL_PARTS), (MAX_SOLVED, LARGE_PARTS)):
            found = survey.past_target(limit)
            if found.done == len(found.states):
                return shares_of(recurrent(model, found, start, found.done))
            shares = settled_shares(growing_parts(model, found, start, sizes))
            if shares is not None:
                return shares
        raise ValueError(
            f"Past its target {type(survey.given).__name__} has too many states to solve exactly, or "
            f"drifts away for good. The limit is {MAX_SOLVED:,}. rj.long_run has no such limit."
        )

    return survey.whole.recall("shares", solved)


class ExactLongRun(Summary, Signposts):
    """What a process does in the long run, from `rj.solve(model).long_run()`, in plain numbers.

    Attributes:
        model: the model that was solved.
        states: how many states it moves among in the long run, with those in the target.
    """

    _elsewhere = of_first_hit("rj.solve(model)") | {"availability": "1 - unavailability()"}

    def __init__(self, survey: Survey) -> None:
        self._shares = exact_shares(survey)
        self.model = survey.given
        self.states = self._shares.states

    def unavailability(self) -> float:
        """Return the long-run share of the time that is spent in the target."""
        return self._shares.unavailability

    def frequency(self) -> float:
        """Return how often the target is entered, per unit of time."""
        return self._shares.frequency

    def mean_down_time(self) -> float:
        """Return the mean length of one stay in the target."""
        return self._shares.unavailability / self._shares.frequency

    def to_frame(self) -> "DataFrame":
        """Return a pandas data frame of the unavailability, the frequency and the mean down time."""
        return to_frame(long_run_rows(long_run_report(self)))

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        rows = [[label, number(getattr(self, name)(), 10)] for name, label in LONG_RUN.items()]
        return (
            f"Long run of {self.model!r}, from {self.states:,} states",
            [["", "exact"], *rows],
            [],
        )
