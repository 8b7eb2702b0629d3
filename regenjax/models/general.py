"""The protocol for general regenerative models, which need not be Markov chains."""

import abc
from typing import ClassVar, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.types import PyTree
from regenjax.distributions.base import Distribution
from regenjax.models.base import Model

NO_TWIST = "the model offers no default twist"


class Step(NamedTuple):
    """What one step of a `RegenerativeModel` did. Each field but the state is one number."""

    state: PyTree
    """The next state, with the structure, shapes and types of the initial one."""
    duration: ArrayLike
    """How long the step took; if it ends the cycle, up to that moment."""
    log_weight: ArrayLike
    """The log of the inputs' true density over their density under the sampler."""
    hit: ArrayLike
    """Whether it reached the target. That ends the cycle, whatever `regenerated` says."""
    regenerated: ArrayLike
    """Whether the process now starts afresh from its initial state."""


class RegenerativeModel(Model, abc.ABC):
    """A process that now and then starts afresh, described for one chain, a step at a time.

    Declare parameters as annotated fields, and write the three abstract methods with `jax.numpy`.
    All randomness belongs in `draw`. Since `step` has none, a recorded path can be weighed under
    another sampler, and differentiated with respect to it.

    For importance sampling, define `untwisted` and read `sampler.parameters`. They are those of
    the `Twist` in use, or `untwisted()` under `Crude`, so one code path serves both.

    >>> import jax, regenjax as rj
    >>> class Shocks(rj.RegenerativeModel):  # one a day, until one exceeds the strength
    ...     strength: float
    ...     def initial_state(self):
    ...         return ()
    ...     def untwisted(self):
    ...         return 0.0
    ...     def draw(self, state, key, sampler):
    ...         return jax.random.normal(key) + sampler.parameters
    ...     def step(self, state, shock, sampler):
    ...         shift = sampler.parameters
    ...         return rj.Step(state, 1.0, shift**2 / 2 - shift * shock, shock > self.strength, True)
    >>> f"{rj.estimate(Shocks(6.0), 100_000, sampler=rj.samplers.Twist(6.0)).mean().value:.1g}"
    '1e+09'
    """

    time: ClassVar[str] = "continuous"
    """`"discrete"` if every step takes a whole number of periods, from 1."""

    @abc.abstractmethod
    def initial_state(self) -> PyTree:
        """Return the state at time 0 and after each regeneration: any pytree of arrays."""

    @abc.abstractmethod
    def draw(self, state: PyTree, key: Array, sampler: PyTree) -> PyTree:
        """Return the random inputs of the next step, drawn under `sampler`: any pytree of arrays."""

    @abc.abstractmethod
    def step(self, state: PyTree, inputs: PyTree, sampler: PyTree) -> Step:
        """Return the `Step` that these inputs cause. Only its `log_weight` may depend on `sampler`."""

    def untwisted(self) -> PyTree:
        """Optional: return the parameters, a pytree of floats, at which a `Twist` changes nothing."""
        return None

    def default_twist(self) -> PyTree:
        """Optional: return the parameters of the `Twist` to use by default, or None for a search."""
        return None

    def mean_lead(self) -> ArrayLike | None:
        """Optional: return the mean of an exponential wait that opens each cycle and affects nothing else.

        The steps then leave that wait out, and the estimators use its exact law.
        """
        return None

    def is_target(self, state: PyTree) -> ArrayLike:
        """Optional, for `rj.long_run`: return whether `state` is in the target.

        Defining it promises that `step` is right from such states too, and runs its whole length
        when it hits. A cycle then ends only where `regenerated` is true.
        """
        raise NotImplementedError

    def time_in_target(self, state: PyTree, inputs: PyTree) -> ArrayLike | None:
        """Optional, for `rj.long_run`: return how much of the step from `state` is spent in the target.

        By default all of it if `state` is in the target, and otherwise none.
        """
        return None

    def _going_on(self) -> "RegenerativeModel":
        if type(self).is_target is RegenerativeModel.is_target:
            raise ValueError(
                f"{type(self).__name__} does not say how it goes on past its target. For its long "
                "run, define is_target(state), and make step right from such states too."
            )
        return self

    def _sway_of_laws(self) -> list[tuple[Distribution, float]]:
        leaves = jax.tree.leaves(self, lambda x: isinstance(x, Distribution))
        return [(law, 1.0) for law in leaves if isinstance(law, Distribution)]

    def _choice(self, twisted: bool) -> str:
        return "the model's default twist" if twisted else NO_TWIST


def going_on(model: RegenerativeModel) -> RegenerativeModel:
    """Return the model whose steps go on past the target, or raise a `ValueError` if there is none."""
    return model._going_on()


def sway_of_laws(model: RegenerativeModel) -> list[tuple[Distribution, float]]:
    """Return each input law, with a bound on the effect of its values that a run never drew.

    A bound of 1 means that the answer may change in proportion to the law's mean.
    """
    return model._sway_of_laws()


def reason_for_default(model: RegenerativeModel, twisted: bool) -> str:
    """Return the words that tell a user why the default sampler is, or is not, a twist."""
    return model._choice(twisted)
