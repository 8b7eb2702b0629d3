"""The exact law at one time, with both tails to full relative precision."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.solver.censored import Censored
from regenjax.analysis.solver.steps import Steps, Tails
from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.caller import warn
from regenjax.basics.laws.inversion import euler

TERMS = (32, 48, 96, 192, 384, 768)
"""The numbers of terms of Euler's inversion that are tried in turn. Each reuses the nodes of the last."""
WANTED = 1e-9
"""The relative error at which an inversion stops: a tenth of the 1e-8 that `ExactLaw` states."""
PROMISED = 1e-6
"""The relative error past which an inversion warns. It is a judgement."""


def _saddle(bound: Callable[[float], float], sign: int) -> tuple[float, float]:
    """Return roughly the least point of a convex function on one side of 0, and its value there.

    It doubles its way out to a bracket, and then narrows that. If the function is infinite, both are 0.
    """
    bound = functools.cache(bound)
    near = 0.0
    here = float(sign)
    while bound(2 * here) < bound(here) and bound(here) > -800 and abs(here) < 1e6:
        near = here
        here = 2 * here
    far = 2 * here
    while abs(far - near) > 1.6 and bound(here) > -800:
        if abs(far - here) > abs(here - near):
            probe = (here + far) / 2
            if bound(probe) < bound(here):
                near = here
                here = probe
            else:
                far = probe
        else:
            probe = (here + near) / 2
            if bound(probe) < bound(here):
                far = here
                here = probe
            else:
                near = probe
    if bound(here) == np.inf:
        return 0.0, 0.0
    return here, bound(here)


class Inverter:
    """Inverts the chain's transform, along a line through the saddle point of the smaller tail.

    In its methods, `left` says that the tail is P(T <= t) and not P(T > t), and z is the transform's
    argument times t.
    """

    def __init__(self, chain: Censored, means: np.ndarray) -> None:
        self.chain = chain
        self.means = means
        self.mean = float(means[0])
        self.steps = Steps(chain.listing, means)
        self._advance: Callable[[], object] | None = None

    def at(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """Return the law at `t`, with a warning if it is less precise than is promised."""
        if t <= 0:
            return Tails(cdf=0.0, sf=1.0, excess=self.mean - t, density=0.0)
        if t == np.inf:
            return Tails(cdf=1.0, sf=0.0, excess=0.0, density=0.0)
        with budget.bar(None, "systems", "Solving") as bar:
            self._advance = bar.update
            tails = self._compute(t)
        if not tails.error < PROMISED:
            warn(
                f"At t = {t:g} the exact law is good to a relative error of about "
                f"{min(tails.error, 1):.0e} only: it changes too sharply there for the inversion.",
                RuntimeWarning,
            )
        return tails

    def _compute(self, t: float) -> Tails:
        left = t < self.mean
        tails = self._invert(t, left)
        inverted = tails.cdf if left else tails.sf
        if inverted > 0.99:  # the mean was a poor guide to which tail is the smaller
            return self._invert(t, not left)
        return tails

    def _transforms(self, t: float, z: np.ndarray, left: bool) -> np.ndarray:
        """Return the transforms, over t, of a tail, its integral and t times the density, in rows."""
        density, survival = self.chain.transform(z / t, self._advance)
        if left:
            return np.array([density / z, density / z * (t / z), density])
        return np.array([survival / t, (self.mean - survival) / z, density])

    def _on_line(self, t: float, z: np.ndarray, left: bool) -> np.ndarray:
        """Return the real terms that Euler's rule sums, at the nodes `z`."""
        return self._transforms(t, z, left).real

    def _log_bound(self, t: float, left: bool, z: float) -> float:
        """Return the log of the inversion's integrand at a real z, or inf where it diverges."""
        with np.errstate(all="ignore"):
            value = self._transforms(t, np.array([z]), left)[0, 0]
        if value > 0:
            return z + math.log(value)
        return -np.inf if value == 0 else np.inf

    def _sum_along(self, t: float, real: float, left: bool) -> tuple[np.ndarray, float]:
        """Invert the rows of `_transforms` along Re z = `real`, and return them and the tail's error."""
        values = np.empty((3, 0))
        for terms in TERMS:
            rule = euler(terms)
            new_heights = rule.heights[values.shape[1] :]
            values = np.hstack([values, self._on_line(t, real + 1j * new_heights, left)])
            sums = values @ rule.weights
            noise = 1e-16 * np.abs(values[0]).sum()
            truncation = abs(values[0] @ rule.check)
            error = (truncation + noise) / max(abs(sums[0]), 1e-320)
            if error < WANTED or truncation < 100 * noise:
                break
        with np.errstate(divide="ignore"):
            return np.exp(real + np.log(np.maximum(sums, 0))), error

    def _invert(self, t: float, left: bool) -> Tails:
        shift, least = _saddle(functools.partial(self._log_bound, t, left), 1 if left else -1)
        inverses = np.zeros(3)
        error = 0.0
        if least > -750:  # below this, the tail underflows
            real = shift + euler(TERMS[-1]).offset
            if abs(real) < 0.25:  # keep off the removable pole at 0
                real = 0.25
            inverses, error = self._sum_along(t, real, left)
        tail, integral, density = inverses
        tail = np.minimum(tail, 1.0)
        if left:
            return Tails(tail, 1 - tail, self.mean - t + integral, density / t, error)
        return Tails(1 - tail, tail, integral, density / t, error)


class DiscreteInverter(Inverter):
    """Steps through early times, and inverts the generating function at later ones."""

    def _compute(self, t: float) -> Tails:
        n = float(math.floor(t))
        cost = self.steps.matrix.nnz + 5000
        stepped = n < len(self.steps.known) or n <= 1024 or n * cost < 2e8
        tails = self.steps.at(n) if stepped else super()._compute(n)
        if not tails.error < PROMISED and n * cost < 5e9:
            tails = self.steps.at(n)
        return tails._replace(excess=tails.excess - (t - n) * tails.sf)

    def _transforms(self, t: float, z: np.ndarray, left: bool) -> np.ndarray:
        # A discrete chain's transform at s is that of the continuous one at exp(s) - 1.
        density, survival = self.chain.transform(np.expm1(z / t), self._advance)
        gap = -np.expm1(-z / t) * t
        back = np.exp(-z / t)
        if left:
            return np.array([density / gap, density / gap * (back * t / gap), density])
        return np.array([survival / back / t, (self.mean - survival) / gap, density])

    def _on_line(self, t: float, z: np.ndarray, left: bool) -> np.ndarray:
        """Add the terms from near the other roots of unity, where a periodic chain has poles too.

        Their share is about 1/t, so they are left out at long times.
        """
        period = self._period if t < 1e8 * self._period else 1
        total = np.zeros((3, len(z)))
        for j in range(period):
            turn = np.exp(2j * np.pi * (j * int(t) % period) / period)
            total += (turn * self._transforms(t, z + 2j * np.pi * t * j / period, left)).real
        return total

    @functools.cached_property
    def _period(self) -> int:
        """A multiple of the period of every class of states, and of 2, for nearly periodic chains."""
        step = self.steps.matrix[:-1, :-1]
        step.eliminate_zeros()
        _, group = csgraph.connected_components(step, connection="strong")
        moves = step.tocoo()
        inside = (group[moves.row] == group[moves.col]) & (moves.data > 0)
        # The dijkstra of SciPy 1.14 takes 32-bit indices only.
        row = moves.row[inside].astype(np.int32)
        column = moves.col[inside].astype(np.int32)
        graph = sp.csr_array((np.ones(len(row)), (row, column)), shape=moves.shape)
        _, roots = np.unique(group, return_index=True)
        depth = csgraph.dijkstra(graph, indices=roots, min_only=True).astype(int)
        periods = np.zeros(len(roots), int)
        np.gcd.at(periods, group[row], depth[row] + 1 - depth[column])
        return math.lcm(2, *np.unique(periods[periods > 0]).tolist())
