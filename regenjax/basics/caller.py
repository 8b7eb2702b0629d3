"""Telling the code that called regenjax of a likely slip."""

import inspect
import warnings
from typing import TYPE_CHECKING, ClassVar


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, however deep it is raised."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "regenjax":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


class Signposts:
    """A base for results. If one is asked what only another kind answers, it says what to call."""

    _elsewhere: ClassVar[dict[str, str]] = {}
    """By the name of a method that it lacks, the call whose result has it."""

    if not TYPE_CHECKING:  # which would otherwise allow any attribute

        def __getattr__(self, name: str) -> object:
            if name not in self._elsewhere:
                return object.__getattribute__(self, name)
            raise AttributeError(
                f"{type(self).__name__} has no {name}. Use {self._elsewhere[name]}."
            )


def of_first_hit(call: str) -> dict[str, str]:
    """Return the signposts for questions about the hitting time, which this call answers."""
    return {name: f"{call}.{name}" for name in ("mean", "cdf", "sf", "quantile", "cte")}


def of_long_run(call: str) -> dict[str, str]:
    """Return the signposts for questions about the long run, which this call answers."""
    found = {name: f"{call}.{name}()" for name in ("unavailability", "frequency", "mean_down_time")}
    return found | {"availability": f"1 - {found['unavailability']}", "long_run": call}
