"""The moves that a jump model may have, when its rates are traced and so unknown.

Its code is followed with NaN for each unknown number, except that 0 times anything is 0. A rate that
comes out as 0 is then 0 whatever those numbers are, and any other move may be possible. If an
unknown number decides a comparison or a state, there is no outline.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.equations import bind
from regenjax.basics.jax_internals import ClosedJaxpr, JaxprEqn, Literal, Var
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
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Undecided(ValueError):
    """The model's states or moves may depend on a number that is unknown."""


class _Value(NamedTuple):
    array: Array
    in_doubt: bool
    """Whether some of its entries may depend on an unknown number."""


def _apply(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name = eqn.primitive.name
    arrays = [x.array for x in operands]
    in_doubt = any(x.in_doubt for x in operands)
    if in_doubt and name in CALLS:
        return _follow(eqn.params[CALLS[name]], operands)
    results = bind(eqn, *arrays)
    floats = all(jnp.issubdtype(x.dtype, np.floating) for x in results)
    if in_doubt and not (floats and name in KEEP_NAN):
        raise Undecided(name)
    if in_doubt and name in ("mul", "div"):
        vanishes = (arrays[0] == 0) | ((arrays[1] == 0) & (name == "mul"))
        results = [jnp.where(vanishes, 0, results[0])]
    return [_Value(x, in_doubt) for x in results]


def _follow(code: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    constants = (_Value(x, False) for x in code.consts)
    known = dict(zip(code.jaxpr.constvars, constants, strict=True))
    known.update(zip(code.jaxpr.invars, arguments, strict=True))

    def find(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for eqn in code.jaxpr.eqns:
        known.update(zip(eqn.outvars, _apply(eqn, list(map(find, eqn.invars))), strict=True))
    return list(map(find, code.jaxpr.outvars))


class Outline(View):
    """`base`, with the rate 1 for every move that it may have."""

    unknown: tuple[int, ...] = static()
    """The places of the leaves of `base` that are NaN."""
    time: ClassVar[str] = "continuous"

    def _ask(self, question: Callable[[JumpModel, Array], tuple], state: Array) -> list[Array]:
        leaves, rebuild = split_leaves(self.base, self.unknown)
        code = jax.make_jaxpr(lambda leaves, x: question(rebuild(leaves), x))(leaves, state)
        arguments = [*(_Value(jnp.asarray(x), True) for x in leaves), _Value(state, False)]
        return [x.array for x in _follow(code, arguments)]

    def transitions(self, state: Array) -> tuple[Array, Array]:
        def question(model: JumpModel, state: Array) -> tuple:
            """All that a search will ask, so that any doubt about it is raised here."""
            moves = tuple(map(jnp.asarray, model.transitions(state)))
            return *moves, model.is_target(state), start_of(model), model.regeneration_state()

        following, rates, *_ = self._ask(question, state)
        return following, jnp.where(rates == 0, 0.0, 1.0)


def outline_of(model: JumpModel) -> Outline:
    """Raises `Undecided`, now or when it is searched, if there is none."""
    places = tuple(i for i, leaf in enumerate(jax.tree.leaves(model)) if not is_concrete(leaf))
    traced, rebuild = split_leaves(model, places)
    if not all(jnp.issubdtype(x.dtype, np.floating) for x in traced):
        raise Undecided("a whole number")
    return Outline(rebuild([np.full(x.shape, np.nan, x.dtype) for x in traced]), places)
