"""Short times, for which a result's own runs have few hits: more ensembles, run to just those times."""

import math
from collections.abc import Callable

import numpy as np

from regenjax.estimators.ensembles import EnsembleLaw, Ensembles
from regenjax.estimators.interval import Estimate
from regenjax.planning.timed import UNSURE

Estimator = Callable[[float, float, str], Estimate]
"""Of one quantity at one time or probability, with an interval of so many standard errors."""
MissionRunner = Callable[[float, float], Ensembles | None]
"""Given a horizon and a relative error to reach. It gives None if the time is not short."""
GOOD_ERROR = 0.05
"""What a mission is run to, unless the result itself is vaguer."""
VAGUE = 1.5
"""A cdf whose relative error is so many times that calls for a mission."""
MOST_TIMES = 8
"""A question about more times at once, as for a plot, takes no missions."""
MOST_TRIES = 20
"""The most missions for one quantile. It is only a guard: two or three as a rule suffice."""
HORIZONS_PER_OCTAVE = 8
"""A time is rounded up to one of these, which near times share. A mission's copies are split for hitting by
its own horizon: at three quarters of that, a cdf was 4 standard errors low."""


class Missions:
    """An estimator that falls back on missions. Which it uses depends on the question alone."""

    def __init__(
        self,
        main: Estimator,
        error: float,
        discrete: bool,
        done: dict[float, Ensembles | None],
        run: MissionRunner | None,
    ) -> None:
        """`error` is the relative one of the result as a whole. What `run` gives is kept in `done`.
        A loaded result has only those."""
        self._main = main
        self._discrete = discrete
        self._done = done
        self._goal = max(GOOD_ERROR, error)
        self._run = run if self._goal < UNSURE else None

    def _law_for(self, t: float) -> EnsembleLaw | None:
        step = math.ceil(HORIZONS_PER_OCTAVE * math.log2(t))
        horizon = max(2.0 ** (step / HORIZONS_PER_OCTAVE), t)
        horizon = float(math.floor(horizon)) if self._discrete else horizon
        if horizon not in self._done and self._run is not None:
            self._done[horizon] = self._run(horizon, self._goal)
        found = self._done.get(horizon)
        if found is None or not found.gains.any():
            return None
        return EnsembleLaw(found, horizon, self._discrete, continued=False)

    def _best_at(self, t: float) -> Estimator:
        def error(estimator: Estimator) -> float:
            return float(np.nan_to_num(estimator(t, 1.0, "cdf").relative_error, nan=np.inf))

        earliest = 1 if self._discrete else 1e-200
        if not earliest <= t < np.inf or error(self._main) < VAGUE * self._goal:
            return self._main
        law = self._law_for(t)
        if law is not None and error(law.estimate) < min(error(self._main), UNSURE):
            return law.estimate
        return self._main

    def estimate(self, at: float, z: float, quantity: str) -> Estimate:
        if quantity in ("cdf", "sf"):
            return self._best_at(float(at))(at, z, quantity)
        if quantity == "quantile":
            return self._quantile(at, z)
        return self._main(at, z, quantity)

    def _quantile(self, q: float, z: float) -> Estimate:
        """Each mission reaches well below its own horizon, and not above it. So close in on it."""
        found = self._main(q, z, "quantile")
        t = float(found.value)
        tried: list[float] = []
        while t not in tried and len(tried) < MOST_TRIES:
            best = self._best_at(1.2 * t)
            if best is self._main:
                break
            tried.append(t)
            other = best(q, z, "quantile")
            if other.high < np.inf:
                found = other
                t = float(other.value)
            else:
                t *= 1.5
        return found
