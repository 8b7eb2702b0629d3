"""The time to ruin of an insurer that pays dividends at a barrier."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.distributions import Exponential
from regenjax.distributions.base import Distribution, check_law, has_tilt
from regenjax.distributions.untiltable import lacks_tilt
from regenjax.models.big_jump import KNOTS, BigJump
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.large_claim import claim_law, income_tilt, ruin_guess
from regenjax.models.random_walk import Tilted, escape_tilt, lundberg_root

PERSISTENCE = 5.0
"""Enough to make returns to the barrier rare."""


class Ruin(RegenerativeModel):
    """A surplus that grows with premiums, up to a barrier, and falls with each claim.

    It starts at the barrier, regenerates on each return to it, and is ruined below zero. A state
    is the surplus just before a claim.

    Its `Twist` holds a dict. Claims are tilted by `"tilt"`, and the premiums between them by its
    negative; the default, the adjustment coefficient, is asymptotically optimal. Most such cycles
    would still return at once, so claims at the barrier get a further tilt of `"push"`, which
    fades with the distance, and the odds of each return are divided by exp(`"persistence"`).
    With Pareto, lognormal or Weibull claims, `"log_guess"` steers one large claim, in place of the tilts.

    Args:
        premium_rate: income per unit of time. At the barrier it is paid out as dividends.
        claim_rate: of the Poisson process of claims.
        claims: the law of a claim's size, from `rj.distributions`.
        barrier: the greatest surplus.
    """

    premium_rate: Any
    claim_rate: Any
    claims: Distribution
    barrier: Any

    def __post_init__(self) -> None:
        check_law("claims", self.claims)
        valid.fields(self, valid.positive, "premium_rate", "claim_rate", "barrier")

    @property
    def _income(self) -> Any:
        """The law of the premiums between two claims."""
        return Exponential(self.claim_rate / self.premium_rate)

    def initial_state(self) -> Any:
        return self.barrier

    def mean_lead(self) -> Any:
        return 1 / self.claim_rate

    def untwisted(self) -> Any:
        if lacks_tilt(self.claims):
            return {"log_guess": np.zeros(KNOTS), "persistence": 0.0}
        return {"tilt": 0.0, "push": 0.0, "persistence": 0.0}

    def default_twist(self) -> Any:
        if lacks_tilt(self.claims):
            guess = ruin_guess(self.claims, self._income.mean(), self.barrier)
            return None if guess is None else {"log_guess": guess, "persistence": PERSISTENCE}
        tilt = lundberg_root(self.claims, self._income)
        if tilt is None:
            return None
        push = escape_tilt(self.claims, tilt) - tilt
        return {"tilt": tilt, "push": push, "persistence": PERSISTENCE}

    def _going_on(self) -> RegenerativeModel:
        raise ValueError(
            "The process never returns from ruin, so it has no long run. Ask for the time to ruin, "
            "with rj.estimate."
        )

    def _choice(self, twisted: bool) -> str:
        if twisted and lacks_tilt(self.claims):
            return "one big jump: a claim that takes all or most of the surplus"
        if twisted:
            return "exponential twisting by the adjustment coefficient, kept off the barrier"
        return "premiums do not exceed the mean claims, so ruin comes without help"

    def _sway_of_laws(self) -> list[tuple[Distribution, float]]:
        return []  # the barrier bounds what a claim can add to a cycle

    def _claim_law(self, surplus: Array, twist: dict[str, Any]) -> BigJump | Tilted:
        if lacks_tilt(self.claims):
            return claim_law(self.claims, surplus, self.barrier, twist["log_guess"])
        if not has_tilt(self.claims):
            return Tilted(self.claims, twist["tilt"])
        depth = self.barrier - surplus
        mean = self.claims.mean()
        nearness = mean / (mean + depth) * jnp.exp(-jnp.abs(twist["tilt"]) * depth / 2)
        return Tilted(self.claims, twist["tilt"] + twist["push"] * nearness)

    def _income_law(self, room: Array, twist: dict[str, Any]) -> tuple[Any, Array, Array]:
        """The income's tilt and tilted rate, and its law's mass once returns have been thinned."""
        if lacks_tilt(self.claims):
            tilt = income_tilt(
                self.barrier - room, self._income.mean(), self.barrier, twist["log_guess"]
            )
        else:
            tilt = twist["tilt"]
        rate = self._income.tilt(-tilt).rate
        return tilt, rate, 1 + jnp.exp(-rate * room) * jnp.expm1(-twist["persistence"])

    def draw(self, state: Array, key: Array, sampler: Any) -> tuple[Array, Array]:
        """A claim, and the income before the next one or the barrier."""
        twist = sampler.parameters
        keys = jax.random.split(key)
        claim = self._claim_law(state, twist).draw(keys[0])
        room = self.barrier - state + claim
        _, rate, mass = self._income_law(room, twist)
        income = -jnp.log1p(-jnp.minimum(mass * jax.random.uniform(keys[1]), 1.0)) / rate
        return claim, jnp.minimum(income, 2 * room)

    def step(self, state: Array, inputs: tuple[Array, Array], sampler: Any) -> Step:
        twist = sampler.parameters
        (claim, income) = inputs
        law = self._claim_law(state, twist)
        room = self.barrier - state + claim
        ruined = claim > state
        full = income >= room
        earned = jnp.where(ruined, 0.0, jnp.minimum(income, room))
        # Of an income that reaches the barrier, all that is seen is that it got that far.
        tilt, rate, mass = self._income_law(room, twist)
        ending = jnp.where(full, twist["persistence"], jnp.log(self._income.rate / rate))
        earning = jnp.where(ruined, 0.0, tilt * earned + ending + jnp.log(mass))
        log_weight = law.log_ratio(claim) + earning
        surplus = state - claim + earned
        return Step(surplus, earned / self.premium_rate, log_weight, ruined, full & ~ruined)
