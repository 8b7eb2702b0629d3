"""Fingerprints of users' code, which keep what was compiled for one version from serving another.

JAX keeps compiled programs by class and fields. A method may also read a global, a class attribute
or another function, any of which a notebook can change between calls. So users' code is traced
afresh on each call, and a hash of the trace becomes part of the object's pytree structure.
"""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from regenjax.basics.jax_internals import Jaxpr, Literal, jaxprs_in_params
from regenjax.basics.pytree import FINGERPRINT, Node, digest, is_concrete, replaced
from regenjax.basics.types import PyTree

T = TypeVar("T")


def _is_the_librarys(code: object) -> bool:
    return str(getattr(code, "__module__", "")).startswith("regenjax.")


def _children(node: Node) -> list[object]:
    return jax.tree.leaves(node, is_leaf=lambda x: x is not node)


def has_own_code(tree: PyTree) -> bool:
    """Return whether a model or sampler holds a class or a function that is not the library's."""
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Node)):
        if not isinstance(node, Node):
            continue
        code = [type(node), *filter(callable, vars(node).values())]
        if not all(map(_is_the_librarys, code)) or has_own_code(_children(node)):
            return True
    return False


def fingerprinted(node: PyTree, uses: Sequence[Callable[..., object]], *others: object) -> PyTree:
    """Return a copy that is marked with a hash of what each `use(node, *others)` does.

    A node without users' code needs none, and is returned as it is.
    """
    if not has_own_code(node):
        return node
    hashes = [trace_of(use, node, *others) for use in uses]
    return replaced(node, **{FINGERPRINT: " ".join(hashes)})


def unmarked(node: T) -> T:
    """Return the node without a fingerprint, and so with the pytree structure that its user knows."""
    return copy.copy(node) if hasattr(node, FINGERPRINT) else node


def trace_of(use: Callable[..., object], *arguments: object) -> str:
    """Return a hash of the operations and constants of `use(*arguments)`, or "none" if it fails."""
    try:
        # The new lambda gets past JAX's cache of traces.
        closed = jax.make_jaxpr(lambda *x: use(*x))(*arguments)
    except Exception:  # an optional method that is missing, or a fault that its user will explain
        return "none"
    text = re.sub(r"0x[0-9a-f]+", "", str(closed))
    numbers = [_as_plain(x) for x in (*closed.consts, *_constants(closed.jaxpr)) if is_concrete(x)]
    return digest((np.array(text), numbers))


def _constants(jaxpr: Jaxpr) -> Iterator[ArrayLike]:
    """Yield its literals, which print with too few digits, and the arrays of the code that it calls."""
    operands = [atom for eqn in jaxpr.eqns for atom in eqn.invars]
    for atom in (*jaxpr.outvars, *operands):
        if isinstance(atom, Literal):
            yield atom.val
    for eqn in jaxpr.eqns:
        for parameter in eqn.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from getattr(part, "consts", ())
        for inner in jaxprs_in_params(eqn.params):
            yield from _constants(inner)


def _as_plain(value: ArrayLike) -> ArrayLike:
    """Return a typed random key as its numbers, and any other array as it is."""
    if not jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
        return value
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(value)
