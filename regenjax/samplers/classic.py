"""Changes of measure that follow a fixed rule."""

import jax
import jax.numpy as jnp
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import replaced
from regenjax.models.jump import JumpModel, Moves
from regenjax.samplers.base import Sampler, log_rates


class Crude(Sampler):
    """No change of measure. Every weight is 1."""

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        return log_rates(moves.rates)


class RateSwap(Sampler):
    """Exchange a queue's arrival and service rates (Parekh and Walrand, 1989).

    The model says what that means, by its `swapped()`.
    """

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        rates = model.swapped().transitions(state)[1]
        return log_rates(jnp.asarray(rates, float))


class _FailureBiasing(Sampler):
    """A sampler that gives failures the probability `bias`. The model's `is_failure` marks them."""

    bias: Array | float = 0.5

    def __post_init__(self) -> None:
        valid.fields(self, valid.probability, "bias")

    def _split(self, failing: Array, failure_odds: Array, repair_odds: Array) -> Array:
        """Return log odds that give failures `bias` and repairs the rest, each shared by their odds."""

        def share(odds: Array, where: Array) -> Array:
            total = jnp.sum(odds, where=where)
            return jnp.where(where, odds, 0.0) / jnp.where(total > 0, total, 1.0)

        failures = share(failure_odds, failing)
        repairs = share(repair_odds, ~failing)
        return log_rates(self.bias * failures + (1 - self.bias) * repairs)


class SimpleFailureBiasing(_FailureBiasing):
    """Failures share probability `bias`, and repairs the rest, in their original proportions.

    A failure is a move that the model's `is_failure` marks, and a repair is any other.
    """

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        return self._split(jnp.asarray(model.is_failure(state), bool), moves.rates, moves.rates)


class BalancedFailureBiasing(_FailureBiasing):
    """Failures share probability `bias` equally, and repairs the rest in proportion.

    A failure is a move that the model's `is_failure` marks, and a repair is any other.
    Where no repair is possible, failures share everything. The relative error stays bounded as
    failures grow rarer (Shahabuddin, 1994), but where they are not rare a large bias can make
    the variance infinite.
    """

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        possible = (moves.rates > 0).astype(float)
        return self._split(jnp.asarray(model.is_failure(state), bool), possible, moves.rates)


def unbounded(sampler: Sampler) -> Sampler:
    """Return the sampler with its parameters on a scale where an optimiser may step anywhere."""
    if isinstance(sampler, _FailureBiasing):
        return replaced(sampler, bias=jax.scipy.special.logit(sampler.bias))
    return sampler


def bounded(sampler: Sampler) -> Sampler:
    """Return the sampler that `unbounded` maps to this one."""
    if isinstance(sampler, _FailureBiasing):
        return replaced(sampler, bias=jax.nn.sigmoid(jnp.clip(sampler.bias, -20, 20)))
    return sampler
