"""The protocol for any process that can be simulated a step at a time."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.programs import jit
from regenjax.basics.pytree import is_concrete
from regenjax.distributions.base import Distribution
from regenjax.models.base import Model, importance_of, name_of
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.shapes import checked_start, tracing

State: TypeAlias = object
"""Any pytree of arrays."""


class Simulator(Model, abc.ABC):
    """A process of any kind, described for one run, a step at a time.

    Declare parameters as annotated fields, and write the three abstract methods with `jax.numpy`.
    It needs no likelihood ratio and no regeneration: `rj.estimate` makes the target common by
    splitting. Splitting reads how near the target is from the code of `is_target`. Where another
    number says that better, return it from a method `importance(state)`.

    >>> import jax, regenjax as rj
    >>> class Shocks(rj.Simulator):  # one a day, until one exceeds the strength
    ...     strength: float
    ...     time = "discrete"
    ...     def initial_state(self):
    ...         return 0.0
    ...     def step(self, shock, key):
    ...         return jax.random.normal(key), 1
    ...     def is_target(self, shock):
    ...         return shock > self.strength
    >>> f"{rj.estimate(Shocks(6.0), horizon=10).cdf(10).value:.0e}"
    '1e-08'
    """

    time: ClassVar[str] = "continuous"
    """`"discrete"` if every step takes a whole number of periods, from 1."""

    @abc.abstractmethod
    def initial_state(self) -> State:
        """Return the state at time 0: any pytree of arrays."""

    @abc.abstractmethod
    def step(self, state: State, key: Array) -> tuple[State, ArrayLike]:
        """Return the next state, and the time that it took to get there. Draw from `key` alone.

        An infinite time says that nothing more will ever happen.
        """

    @abc.abstractmethod
    def is_target(self, state: State) -> ArrayLike:
        """Return whether reaching `state` is the rare event. It is tested after each step."""

    def draw_start(self, key: Array) -> State:
        """Optional: return a random state at time 0, with the shapes and types of `initial_state`."""
        return self.initial_state()

    def is_regeneration(self, state: State) -> ArrayLike:
        """Optional: return whether the process goes on from `state` just as it does from its start.

        If that happens often, the result rests on cycles, and assumes nothing about its tail.
        """
        return False

    def _not_markov(self) -> str:
        return f"{name_of(self)} is a simulator"


class Simulated(RegenerativeModel):
    """A simulator wrapped as a general model, which the kernels can run.

    The input of a step is its key, and nothing is twisted.
    """

    simulator: Simulator

    @property
    def time(self) -> str:  # type: ignore[override]
        return self.simulator.time

    @property
    def importance(self) -> Callable[[State], ArrayLike] | None:
        return importance_of(self.simulator)

    def initial_state(self) -> State:
        return self.simulator.initial_state()

    def draw(self, state: State, key: Array, sampler: object) -> Array:
        return key

    def step(self, state: State, inputs: Array, sampler: object) -> Step:
        taken = self.simulator.step(state, inputs)
        if not isinstance(taken, tuple | list) or len(taken) != 2 or jnp.ndim(taken[1]):
            raise ValueError(
                f"{name_of(self)}.step must return the next state, and one number for the time taken."
            )
        following, duration = taken
        if jax.tree.structure(following) != jax.tree.structure(state):  # type: ignore[operator]
            # The kernel's `checked_step` explains the fault.
            return Step(following, duration, log_weight=0.0, hit=False, regenerated=False)
        regenerated = self._test("is_regeneration", following)
        hit = self.is_target(following)
        return Step(following, duration, log_weight=0.0, hit=hit, regenerated=regenerated)

    def is_target(self, state: State) -> Array:
        return self._test("is_target", state)

    def _test(self, method: str, state: State) -> Array:
        """Return what one of the simulator's tests says of `state`, checked to be one bool."""
        flag = jnp.asarray(getattr(self.simulator, method)(state))
        if flag.shape != () or flag.dtype != bool:
            raise ValueError(
                f"{name_of(self)}.{method} must give one bool, not {flag.dtype} of shape {flag.shape}."
            )
        return flag

    def _sway_of_laws(self) -> list[tuple[Distribution, float]]:
        leaves = jax.tree.leaves(self.simulator, lambda x: isinstance(x, Distribution))
        return [(law, 1.0) for law in leaves if isinstance(law, Distribution)]

    def _title(self) -> str:
        return name_of(self.simulator)


def overrides(model: Model, method: str) -> bool:
    """Return whether `model` is a simulator that has this one of the protocol's optional methods."""
    if not isinstance(model, Simulated):
        return False
    return getattr(type(model.simulator), method) is not getattr(Simulator, method)


@jit()
def _at_the_start(model: Simulated) -> Array:
    return model._test("is_regeneration", checked_start(model))


def starts_afresh(model: Simulated) -> bool:
    """Return whether a simulator has one fixed start, in which it regenerates."""
    if overrides(model, "draw_start") or not overrides(model, "is_regeneration"):
        return False
    return not is_concrete(model) or bool(_at_the_start.once(model))


def drawn_start(model: RegenerativeModel, key: Array) -> State:
    """Return the state at time 0: drawn with `key` if a simulator has `draw_start`, and otherwise
    fixed.
    """
    fixed = checked_start(model)
    if not overrides(model, "draw_start"):
        return fixed
    assert isinstance(model, Simulated)
    with tracing(model):
        drawn = jax.tree.map(jnp.asarray, model.simulator.draw_start(key))

    def outline(state: State) -> object:
        leaves, structure = jax.tree.flatten(state)
        return structure, [(leaf.shape, leaf.dtype.kind) for leaf in leaves]

    if outline(drawn) != outline(fixed):
        raise ValueError(
            f"{name_of(model)}.draw_start must give a state with the structure, shapes and types of "
            "initial_state: 0.0, not 0, for a real number."
        )
    return jax.tree.map(lambda new, old: new.astype(old.dtype), drawn, fixed)
