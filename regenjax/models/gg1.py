"""The GI/GI/1 queue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.pytree import is_concrete, recast, static
from regenjax.basics.types import Numbers, PyTree
from regenjax.distributions.base import Distribution, check_law
from regenjax.distributions.untiltable import lacks_tilt
from regenjax.models.big_jump import BigJump
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.long_service import SHAPE, queue_guess, steered
from regenjax.models.random_walk import Tilted, lundberg_root


class Queue(NamedTuple):
    """The queue just after an arrival or a departure, whose clock the next step sets again."""

    customers: Numbers | float
    """The number in the system. It is 0 at the start, when the next step sets both clocks."""
    lag: Numbers | float
    """The time of the latest arrival drawn, less that of the latest departure drawn."""


class GG1(RegenerativeModel):
    """A single-server queue with any laws. The target is `level` customers in the system.

    It starts with an arrival to an empty system, and regenerates at each such arrival. If an
    arrival and a departure coincide, the departure comes first.

    `Twist(theta)` tilts service times by theta, and the times between arrivals by -theta. To tilt a
    law is to multiply its density by exp(theta x) and rescale it. The default theta is asymptotically
    optimal (Parekh and Walrand, 1989; Sadowsky, 1991). With Pareto or lognormal services, or Weibull ones
    of shape below 1, the twist is a guess that steers one long service.

    Args:
        interarrival: the law of the time between arrivals, from `rj.distributions`.
        service: the law of a service time.
        level: the number of customers to reach, counting the one in service.
    """

    interarrival: Distribution
    service: Distribution
    level: int = static()

    def __post_init__(self) -> None:
        shortest, _ = check_law("interarrival", self.interarrival).support()
        _, longest = check_law("service", self.service).support()
        valid.fields(self, valid.whole, "level", least=2)
        if is_concrete((shortest, longest)) and longest <= shortest:
            raise ValueError(
                f"The target cannot be reached: no service takes more than {longest:g}, and "
                f"arrivals are at least {shortest:g} apart, so nobody ever waits. Check the laws."
            )

    def initial_state(self) -> Queue:
        return Queue(0.0, 0.0)

    def untwisted(self) -> np.ndarray | float:
        """Return a tilt of 0; or, if the service law has no tilt, a table of zeros for the guess."""
        return np.zeros(SHAPE) if lacks_tilt(self.service) else 0.0

    def default_twist(self) -> np.ndarray | float | None:
        """Return the optimal tilt, or the guess for a heavy tail; or None if the load is 1 or more."""
        if not lacks_tilt(self.service):
            return lundberg_root(self.service, self.interarrival)
        return queue_guess(self.interarrival, self.service, self.level)

    def is_target(self, state: Queue) -> ArrayLike:
        return state.customers >= self.level

    def _going_on(self) -> RegenerativeModel:
        if self.service.mean() >= self.interarrival.mean():
            raise ValueError(
                "The load is 1 or more, so in the end the queue never returns from the target, and in "
                "the long run it is always there. Lower the load."
            )
        return recast(self, _OnwardGG1)

    def _choice(self, twisted: bool) -> str:
        if not twisted:
            return "the load is 1 or more, so the queue fills without help"
        if lacks_tilt(self.service):
            return "one big jump: a service long enough for the queue to fill"
        return "exponential twisting, by the tilt that turns the queue's drift round"

    def _laws(self, state: Queue, twist: PyTree) -> tuple[Tilted, Tilted | BigJump]:
        """Return the sampler's laws of the time between arrivals and of a service time."""
        if not lacks_tilt(self.service):
            return Tilted(self.interarrival, -twist), Tilted(self.service, twist)
        return steered(
            self.interarrival, self.service, self.level, state.customers, -state.lag, twist
        )

    def draw(self, state: Queue, key: Array, sampler: PyTree) -> tuple[Array, Array]:
        """Return a time between arrivals and a service time. The step may use either, or both."""
        gaps, services = self._laws(state, sampler.parameters)
        keys = jax.random.split(key)
        return gaps.draw(keys[0]), services.draw(keys[1])

    def step(self, state: Queue, inputs: tuple[Array, Array], sampler: PyTree) -> Step:
        """Return the step of one event, or of two if the second takes the input that the first left.

        A cycle ends at an arrival, so its length is the sum of the gaps that it uses.
        """
        gap, work = inputs
        customers, lag = state
        opening = customers == 0
        arrived = lag < 0
        lag += jnp.where(opening, gap - work, jnp.where(arrived, gap, -work))
        customers += jnp.where(lag < 0, 1.0, -1.0) + opening
        again = ((lag < 0) != arrived) & ~opening & (customers > 0) & (customers < self.level)
        lag += jnp.where(again, jnp.where(arrived, -work, gap), 0.0)
        customers += jnp.where(again, jnp.where(lag < 0, 1.0, -1.0), 0.0)

        new_gap = opening | again | arrived
        new_work = again | ~arrived
        gaps, services = self._laws(state, sampler.parameters)
        log_weight = jnp.where(new_gap, gaps.log_ratio(gap), 0.0)
        log_weight += jnp.where(new_work, services.log_ratio(work), 0.0)
        time = jnp.where(new_gap, gap, 0.0)
        full = customers >= self.level
        return Step(Queue(customers, lag), time, log_weight, full, customers == 0)


class _OnwardGG1(GG1):
    """The queue for the long run.

    It takes one event a step, so the number of customers holds throughout.
    """

    def step(self, state: Queue, inputs: tuple[Array, Array], sampler: PyTree) -> Step:
        gap, work = inputs
        customers, lag = state
        opening = customers == 0
        new_gap = opening | (lag < 0)
        new_work = lag >= 0
        to_arrival = jnp.where(new_gap, gap, lag)
        to_departure = jnp.where(new_work, work, -lag)
        lag = to_arrival - to_departure
        customers += jnp.where(lag < 0, 1.0, -1.0) + opening
        gaps, services = self._laws(state, sampler.parameters)
        log_weight = jnp.where(new_gap, gaps.log_ratio(gap), 0.0)
        log_weight += jnp.where(new_work, services.log_ratio(work), 0.0)
        time = jnp.where(customers == 0, to_arrival, jnp.minimum(to_arrival, to_departure))
        full = customers >= self.level
        return Step(Queue(customers, lag), time, log_weight, full, customers == 0)
