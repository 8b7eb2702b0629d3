"""The long run from cycles that go on past the target, under a sampler that stops at it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.calls.long_run.record import Means
from regenjax.estimators.allocation import FRACTION_LIMITS
from regenjax.estimators.cycles import Cycles, unchecked_cycles
from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.outcome import outcome_of
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.onward_stepper import OnwardStepper
from regenjax.kernels.steps.step_kernel import SMALL_BATCH, run_steps
from regenjax.kernels.stream import key_for, open_stream
from regenjax.models.general import going_on
from regenjax.models.jump import JumpModel
from regenjax.planning.plan import Plan
from regenjax.runner.faults import explain_cap
from regenjax.runner.source import KEPT, joined


@jit()
def _run(stepper: OnwardStepper, key: jax.Array, wanted: Any, max_steps: Any) -> Any:
    stream = open_stream(key, SMALL_BATCH)
    ledger, culprit = run_steps(
        Walk(stepper, stream.as_batch(), SMALL_BATCH, wanted, max_steps, True)
    )
    return outcome_of(ledger, max_steps, stepper.lead(), stream, 0), culprit


class Totals:
    """Of each cycle's time outside the target, its time inside, and its entries; all weighted."""

    def __init__(self) -> None:
        self.count = 0
        self.log_scale = -1e300
        self.sums = np.zeros(3)
        self.products = np.zeros((3, 3))
        self.largest = np.zeros(3)

    def add(self, values: np.ndarray, log_weight: np.ndarray) -> None:
        log_scale = max(self.log_scale, log_weight.max())
        values = values * np.exp(log_weight - log_scale)[None]
        old = np.exp(self.log_scale - log_scale)
        self.sums = self.sums * old + values.sum(axis=1)
        self.products = self.products * old**2 + values @ values.T
        self.largest = np.maximum(self.largest * old, values.max(axis=1))
        self.count = self.count + len(log_weight)
        self.log_scale = log_scale

    @property
    def means(self) -> np.ndarray:
        return self.sums / self.count * np.exp(self.log_scale)

    @property
    def covariance(self) -> np.ndarray:
        """Of the means' relative errors. It allows for two more cycles like the most extreme."""
        sums = np.where(self.sums > 0, self.sums, np.inf)
        spread = (
            (self.products / sums[None] / sums[:, None] - 1 / self.count)
            * self.count
            / (self.count - 1)
        )
        unseen = np.maximum(self.largest / sums - 1 / self.count, 1 / self.count)
        return spread + 2 * np.diag(unseen**2)


class OnwardSource:
    """An endless supply of crude cycles, or of weighted ones, of which only the hits count."""

    def __init__(self, plan: Plan, weighted: bool, path: tuple[int, ...]) -> None:
        model = plan.stages[0].model
        model = model if isinstance(model, JumpModel) else going_on(model)
        self.stepper = OnwardStepper(model, plan.samplers[weighted], plan.holding == "both")
        self.max_steps = plan.step_cap(self.stepper)
        self.weighted = weighted
        self.path = path
        self.totals = Totals()
        self.steps = 0.0
        self._batches = 0
        self._kept: list[Cycles] = []

    @property
    def count(self) -> int:
        return self.totals.count

    def take(self, count: int) -> tuple[np.ndarray, Cycles]:
        """Up to a batch of fresh cycles: their three numbers, and a record of their times in the target."""
        key = key_for(*self.path, self._batches)
        self._batches = self._batches + 1
        outcome, (state, has_hit) = jax.device_get(_run(self.stepper, key, count, self.max_steps))
        time, down, entries, log_weight, hit, capped, steps = (
            getattr(outcome, name)[:count]
            for name in ("expected", "sampled", "standard", "log_weight", "hit", "capped", "steps")
        )
        if capped.any():
            raise EstimationError(self._why(state, bool(has_hit)))
        time = time + (0.0 if outcome.lead is None else outcome.lead)
        log_weight = np.where(hit | (not self.weighted), log_weight, -np.inf)
        record = {"length": down, "hit": hit, "log_weight": log_weight, "steps": steps}
        blank = dict.fromkeys(("capped", "lead", "rest", "expected_rest", "standard_rest"))
        cycles = unchecked_cycles(**record, **blank, discrete=False, holding="sampled")
        return np.stack([time - down, down, entries]), cycles

    def _why(self, state: Any, has_hit: bool) -> str:
        cause = explain_cap(self.stepper.inner, state, self.max_steps, True)
        if not has_hit:
            return cause
        return (
            "A cycle entered the target and did not come back. If the process never returns from "
            f"there, it has no long run but to be always down. {cause}"
        )

    def draw(self, count: int, advance: Callable[[int], Any] = int) -> None:
        """Add `count` cycles to the totals."""
        for first in range(0, count, SMALL_BATCH):
            values, cycles = self.take(min(count - first, SMALL_BATCH))
            self._kept += [cycles] * (self.count < KEPT)
            self.totals.add(values, cycles.log_weight)
            self.steps += cycles.steps.sum()
            advance(len(cycles.hit))

    def records(self) -> Cycles:
        """The first cycles drawn."""
        return joined(self._kept)


def by_down_time(cycles: Cycles) -> Cycles:
    """With each weight multiplied by the cycle's time in the target, which is what is averaged."""
    with np.errstate(divide="ignore"):
        return replaced(cycles, log_weight=cycles.log_weight + np.log(cycles.length))


def onward_sources(plan: Plan, seed: int, branch: int) -> tuple[OnwardSource, OnwardSource]:
    """Crude and weighted."""
    make = functools.partial(OnwardSource, plan)
    return make(False, (seed, branch, 0)), make(True, (seed, branch, 1))


def means_of(crude: Totals, weighted: Totals) -> Means:
    """The time outside the target comes from the crude cycles, and the rest from the weighted."""
    if not np.all(weighted.sums[1:] > 0):
        raise EstimationError(
            "No weighted cycle spent any time in the target, so nothing can be estimated. Use a sampler "
            "that drives cycles there, or more cycles; and check the model's is_target."
        )
    up = crude.means[0]
    (_, down, entries) = weighted.means
    covariance = weighted.covariance
    covariance[0] = 0.0
    covariance[:, 0] = 0.0
    covariance[0, 0] = crude.covariance[0, 0]
    mixing = np.vstack([np.array([up, down, 0.0]) / (up + down), np.eye(3)[1:]])
    return Means(np.array([up + down, down, entries]), mixing @ covariance @ mixing.T)


def best_fraction(crude: OnwardSource, weighted: OnwardSource) -> float:
    """The share of crude cycles that gives the unavailability the least variance for its work."""
    if not weighted.totals.sums[1]:
        return FRACTION_LIMITS[0]
    first, second = (
        (source.totals.covariance[i, i] / source.steps) ** 0.5 * source.count
        for i, source in enumerate((crude, weighted))
    )
    return float(np.clip(first / (first + second), *FRACTION_LIMITS))
