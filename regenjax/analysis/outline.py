"""The moves that a jump model may have, when its rates are traced and so unknown.

Its code is followed with NaN for each unknown number, except that 0 times anything is 0. A rate that
comes out as 0 is then 0 whatever those numbers are, and any other move may be possible. If an
unknown number decides a comparison or a state, there is no outline.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.jax_internals import Atom, JaxprEqn, bind, called_code, follow, is_understood
from regenjax.basics.pytree import is_concrete, split_leaves, static
from regenjax.models.jump import JumpModel, start_of
from regenjax.models.views import View

KEEP_NAN = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type copy cumsum div dynamic_slice
    dynamic_update_slice exp expm1 gather integer_pow log log1p logistic max min mul neg pad pow
    reduce_sum reshape rev scatter scatter-add select_n slice split sqrt square squeeze stack
    stop_gradient sub tanh transpose unstack""".split()  # noqa: SIM905
)
"""The operations whose float results are NaN wherever an unknown number could change them."""


class Undecided(ValueError):
    """The model's states or moves may depend on a number that is unknown."""


class _Value(NamedTuple):
    array: ArrayLike
    in_doubt: bool
    """Whether some of its entries may depend on an unknown number."""


def _constant(array: ArrayLike, atom: Atom) -> _Value:
    return _Value(array, in_doubt=False)


def _apply(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """Return an equation's results, or raise `Undecided` if it could hide an unknown number."""
    name = eqn.primitive.name
    arrays = [x.array for x in operands]
    if not any(x.in_doubt for x in operands):
        return [_Value(x, in_doubt=False) for x in bind(eqn, *arrays)]
    if not is_understood(eqn):
        raise Undecided(name)
    if name in ("jit", "custom_jvp_call"):
        return follow(called_code(eqn), operands, _constant, _apply)
    results = bind(eqn, *arrays)
    floats = all(jnp.issubdtype(x.dtype, np.floating) for x in results)
    if not floats or name not in KEEP_NAN:
        raise Undecided(name)
    if name == "mul":
        results = [jnp.where((arrays[0] == 0) | (arrays[1] == 0), 0, results[0])]
    elif name == "div":
        results = [jnp.where(arrays[0] == 0, 0, results[0])]
    return [_Value(x, in_doubt=True) for x in results]


class Outline(View):
    """The model `base`, with the rate 1 for every move that it may have."""

    unknown: tuple[int, ...] = static()
    """The places of the leaves of `base` that are NaN."""
    time: ClassVar[str] = "continuous"

    def _ask(self, question: Callable[[JumpModel, Array], tuple], state: Array) -> list[Array]:
        """Return the leaves of `question(base, state)`, with NaN for what is unknown."""
        leaves, rebuild = split_leaves(self.base, self.unknown)
        code = jax.make_jaxpr(lambda leaves, x: question(rebuild(leaves), x))(leaves, state)
        arguments = [_Value(jnp.asarray(x), in_doubt=True) for x in leaves]
        arguments.append(_Value(state, in_doubt=False))
        return [jnp.asarray(x.array) for x in follow(code, arguments, _constant, _apply)]

    def transitions(self, state: Array) -> tuple[Array, Array]:
        def question(model: JumpModel, state: Array) -> tuple:
            """Ask all that a search will ask, so that any doubt about it is raised here."""
            following, rates = map(jnp.asarray, model.transitions(state))
            others = (model.is_target(state), start_of(model), model.regeneration_state())
            return following, rates, others

        following, rates, *_ = self._ask(question, state)
        return following, jnp.where(rates == 0, 0.0, 1.0)


def outline_of(model: JumpModel) -> Outline:
    """Return a model without traced numbers that has every move which this one may have.

    Raises:
        Undecided: now or when the outline is searched, if a traced number may decide a state.
    """
    places = tuple(i for i, leaf in enumerate(jax.tree.leaves(model)) if not is_concrete(leaf))
    traced, rebuild = split_leaves(model, places)
    if not all(jnp.issubdtype(x.dtype, np.floating) for x in traced):
        raise Undecided("a whole number")
    unknowns = [np.full(x.shape, np.nan, x.dtype) for x in traced]
    return Outline(rebuild(unknowns), places)
