"""The time to ruin of an insurer that pays dividends at a barrier."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.types import Numbers, PyTree
from regenjax.distributions import Exponential
from regenjax.distributions.base import Distribution, check_law, has_tilt
from regenjax.distributions.untiltable import lacks_tilt
from regenjax.models.big_jump import KNOTS, BigJump
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.large_claim import claim_law, income_tilt, ruin_guess
from regenjax.models.random_walk import Tilted, escape_tilt, lundberg_root

PERSISTENCE = 5.0
"""The log of the factor by which the default twist lowers the odds of a return to the barrier.

It is a round number, large enough to make returns rare.
"""


class _IncomeLaw(NamedTuple):
    """The sampler's law of the premiums before the next claim: exponential, with fewer returns."""

    tilt: Numbers | float
    rate: Numbers | float
    """The exponential rate after that tilt."""
    mass: Array
    """What is left of the law's mass once returns to the barrier have been thinned."""


class Ruin(RegenerativeModel):
    """A surplus that grows with premiums, up to a barrier, and falls with each claim.

    It starts at the barrier, regenerates on each return to it, and is ruined below zero. A state
    is the surplus just before a claim.

    Its `Twist` holds a dict. Claims are tilted by `"tilt"`, and the premiums between them by its
    negative; the default, the adjustment coefficient, is asymptotically optimal. Most such cycles
    would still return at once, so claims at the barrier get a further tilt of `"push"`, which
    fades with the distance, and the odds of each return are divided by exp(`"persistence"`).
    With Pareto or lognormal claims, or Weibull ones of shape below 1, `"log_guess"` steers one large
    claim, in place of the tilts. `rj.distributions.Distribution` says what a tilt is.

    Args:
        premium_rate: income per unit of time. At the barrier it is paid out as dividends.
        claim_rate: the rate of the Poisson process of claims.
        claims: the law of a claim's size, from `rj.distributions`.
        barrier: the greatest surplus.
    """

    premium_rate: Numbers | float
    claim_rate: Numbers | float
    claims: Distribution
    barrier: Numbers | float

    def __post_init__(self) -> None:
        check_law("claims", self.claims)
        valid.fields(self, valid.positive, "premium_rate", "claim_rate", "barrier")

    @property
    def _income(self) -> Exponential:
        """The law of the premiums between two claims."""
        return Exponential(self.claim_rate / self.premium_rate)

    def initial_state(self) -> Numbers | float:
        return self.barrier

    def mean_lead(self) -> Numbers | float:
        """Return the mean wait at the barrier for the claim that opens a cycle."""
        return 1 / self.claim_rate

    def untwisted(self) -> dict[str, Numbers | float]:
        if lacks_tilt(self.claims):
            return {"log_guess": np.zeros(KNOTS), "persistence": 0.0}
        return {"tilt": 0.0, "push": 0.0, "persistence": 0.0}

    def default_twist(self) -> dict[str, Numbers | float] | None:
        """Return the twist that the class describes, or None if premiums do not exceed the mean claims."""
        if lacks_tilt(self.claims):
            guess = ruin_guess(self.claims, self._income.mean(), float(self.barrier))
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

    def _claim_law(self, surplus: Array, twist: dict[str, Array]) -> BigJump | Tilted:
        """Return the sampler's law of a claim that comes at this surplus."""
        if lacks_tilt(self.claims):
            return claim_law(self.claims, surplus, self.barrier, twist["log_guess"])
        if not has_tilt(self.claims):
            return Tilted(self.claims, twist["tilt"])
        depth = self.barrier - surplus
        mean = self.claims.mean()
        nearness = mean / (mean + depth) * jnp.exp(-jnp.abs(twist["tilt"]) * depth / 2)
        return Tilted(self.claims, twist["tilt"] + twist["push"] * nearness)

    def _income_law(self, room: Array, twist: dict[str, Array]) -> _IncomeLaw:
        """Return the sampler's law of the income, when the barrier is `room` above the surplus."""
        if lacks_tilt(self.claims):
            surplus = self.barrier - room
            tilt = income_tilt(surplus, self._income.mean(), self.barrier, twist["log_guess"])
        else:
            tilt = twist["tilt"]
        tilted = self._income.tilt(-tilt)
        assert isinstance(tilted, Exponential)
        rate = tilted.rate
        mass = 1 + jnp.exp(-rate * room) * jnp.expm1(-twist["persistence"])
        return _IncomeLaw(tilt, rate, mass)

    def draw(self, state: Array, key: Array, sampler: PyTree) -> tuple[Array, Array]:
        """Return a claim, and the income before the next one or the barrier."""
        twist = sampler.parameters
        keys = jax.random.split(key)
        claim = self._claim_law(state, twist).draw(keys[0])
        room = self.barrier - state + claim
        law = self._income_law(room, twist)
        quantile = jnp.minimum(law.mass * jax.random.uniform(keys[1]), 1.0)
        income = -jnp.log1p(-quantile) / law.rate
        return claim, jnp.minimum(income, 2 * room)

    def step(self, state: Array, inputs: tuple[Array, Array], sampler: PyTree) -> Step:
        """Return the step that pays a claim, and then earns until the next one or the barrier."""
        twist = sampler.parameters
        claim, income = inputs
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
