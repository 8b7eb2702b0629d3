"""Changes of measure that follow a fixed rule."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from regenjax import _checks
from regenjax.models.jump import JumpModel, Moves
from regenjax.samplers.base import Sampler, log_rates


class Crude(Sampler):
    """No change of measure. Every weight is 1."""

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        return log_rates(moves.rates)


class RateSwap(Sampler):
    """Exchange a queue's arrival and service rates (Parekh and Walrand, 1989)."""

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        return log_rates(jnp.asarray(model.swapped().transitions(state)[1], float))


class _FailureBiasing(Sampler):
    bias: Any = 0.5

    def __post_init__(self) -> None:
        self._set(bias=_checks.probability("bias", self.bias))

    def _unbounded(self) -> Self:
        return self._with(bias=jax.scipy.special.logit(self.bias))

    def _bounded(self) -> Self:
        return self._with(bias=jax.nn.sigmoid(jnp.clip(self.bias, -20, 20)))

    def _split(self, failing: Array, failure_odds: Array, repair_odds: Array) -> Array:
        """Give failures `bias` and repairs the rest, each in proportion to their odds."""

        def share(odds: Array, where: Array) -> Array:
            total = jnp.sum(odds, where=where)
            return jnp.where(where, odds, 0.0) / jnp.where(total > 0, total, 1.0)

        failures, repairs = share(failure_odds, failing), share(repair_odds, ~failing)
        return log_rates(self.bias * failures + (1 - self.bias) * repairs)


class SimpleFailureBiasing(_FailureBiasing):
    """Failures share probability `bias`, and repairs the rest, in their original proportions."""

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        return self._split(jnp.asarray(model.is_failure(state), bool), moves.rates, moves.rates)


class BalancedFailureBiasing(_FailureBiasing):
    """Failures share probability `bias` equally, and repairs the rest in proportion.

    Where no repair is possible, failures share everything. The relative error stays bounded as
    failures grow rarer (Shahabuddin, 1994), but where they are not rare a large bias can make
    the variance infinite.
    """

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        possible = (moves.rates > 0).astype(float)
        return self._split(jnp.asarray(model.is_failure(state), bool), possible, moves.rates)
