"""The true values that a study scores against."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.calls.estimate.result import Result, may_miss
from regenjax.calls.solve.law import ExactLaw, solve
from regenjax.calls.study.outcome import QUANTITIES
from regenjax.estimators.interval import Estimate
from regenjax.models.trees.parts import Parts

Truth = Any
"""A dict of true values by quantity; or any object with methods of those names."""


def true_law(survey: Survey, truth: Truth) -> Truth:
    """Return the user's truth, or else the exact law."""
    if truth is not None:
        return truth
    try:
        return solve(survey.given) if isinstance(survey.given, Parts) else ExactLaw(survey)
    except ValueError as error:
        raise ValueError(f"{error} A study needs the true values: give them as truth=.") from None


def knows_the_mean(truth: Truth) -> bool:
    """Say whether the user's truth has a mean time. With none given, it is solved for."""
    if isinstance(truth, Mapping):
        return "mean" in truth
    return truth is None or hasattr(truth, "mean")


def true_mean(law: Truth) -> float:
    """Return the mean of the runs that reach the target."""
    mean: Truth = law["mean"] if isinstance(law, Mapping) else law.mean(**_of_reaching_runs(law))
    return float(mean.value if isinstance(mean, Estimate) else mean)


def _of_reaching_runs(law: Truth) -> dict[str, bool]:
    takes_it = isinstance(law, ExactLaw) or (isinstance(law, Result) and may_miss(law))
    return {"given_reached": True} if takes_it else {}


def _ask(law: Truth, quantity: str, at: np.ndarray | None) -> object:
    if quantity == "unavailability":
        return (law.long_run() if hasattr(law, "long_run") else law).unavailability()
    if quantity == "cdf":
        return law.cdf(at)
    arguments = () if at is None else (at,)
    return getattr(law, quantity)(*arguments, **_of_reaching_runs(law))


def true_values(
    law: Truth, asked: Mapping[str, np.ndarray | None], optional: set[str]
) -> dict[str, np.ndarray]:
    """Return the values of each quantity, at its times or probabilities; or at None, for one number.

    A dict may lack those that are `optional`. They are then NaN, and are not scored.
    """
    if isinstance(law, Mapping):
        for name in law:
            valid.choice("key of truth", name, QUANTITIES)
    found = {}
    for name, at in asked.items():
        size = 1 if at is None else len(at)
        if not isinstance(law, Mapping):
            given = _ask(law, name, at) if size else []
        elif name in law:
            given = law[name]
        elif name in optional:
            found[name] = np.full(size, np.nan)
            continue
        else:
            given = []
        found[name] = np.ravel(valid.real(f"truth[{name!r}]", getattr(given, "value", given)))
        if len(found[name]) != size:
            raise ValueError(f"truth[{name!r}] must hold {size} value(s), not {len(found[name])}.")
    return found
