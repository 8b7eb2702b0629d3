"""The immutable pytree that models, samplers and records are made of."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from regenjax.basics.jax_internals import SymbolicZero, Tracer

N = TypeVar("N", bound="Node")
FINGERPRINT = "_fingerprint"
"""An attribute that a node may have. It counts as a static field, so it keeps JAX's caches apart."""


def static(**options: Any) -> Any:
    """Declare a field that fixes shapes or code paths, such as a size, a name or a function.

    Its value must be hashable, and changing it compiles again. All other fields are traced.
    Takes the options of `dataclasses.field`, such as `default`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Node:
    """Makes each subclass a frozen dataclass and a pytree.

    Unflattening skips `__post_init__`, so a gradient may hold values that the constructor
    would refuse.
    """

    __slots__ = ("__dict__", "__weakref__", FINGERPRINT)  # which keeps it out of `vars`

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        traced = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(node: Node) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
            marked = [*fixed, FINGERPRINT] if hasattr(node, FINGERPRINT) else fixed
            return children, tuple(getattr(node, name) for name in marked)

        def unflatten(values: Any, children: Any) -> Node:
            node = object.__new__(cls)
            names = [*traced, *fixed, FINGERPRINT]
            settle(node, **dict(zip(names, (*children, *values), strict=False)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={_brief(getattr(self, field.name))}"
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if field.repr and not (field.default is None and getattr(self, field.name) is None)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def settle(node: Node, /, **values: Any) -> None:
    """Store normalised arguments, from `__post_init__`."""
    if FINGERPRINT in values:
        object.__setattr__(node, FINGERPRINT, values.pop(FINGERPRINT))
    vars(node).update(values)


def replaced(node: N, /, **values: Any) -> N:
    """A copy with some fields changed, unchecked."""
    mark = {FINGERPRINT: getattr(node, FINGERPRINT)} if hasattr(node, FINGERPRINT) else {}
    settle(node := copy.copy(node), **mark | values)
    return node


def recast(node: Node, kind: type[N]) -> N:
    """The same fields in a subclass, unchecked."""
    mark = {FINGERPRINT: getattr(node, FINGERPRINT)} if hasattr(node, FINGERPRINT) else {}
    settle(other := object.__new__(kind), **mark | vars(node))
    return other


def _brief(value: Any) -> str:
    if not isinstance(value, Node) and not is_concrete(value):
        return "..."
    if isinstance(value, np.ndarray | np.generic | jax.Array) and is_concrete(value):
        return repr(value.tolist()) if value.size <= 24 else f"<array {value.shape}>"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    text = repr(list(value) if isinstance(value, tuple) else value)
    return text if len(text) <= 200 else text[:197] + "..."


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, as opposed to being traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def split_floats(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The leaves that can have a gradient, and a function that puts others in their place."""
    kinds = (np.dtype(getattr(leaf, "dtype", type(leaf))).kind for leaf in jax.tree.leaves(tree))
    return split_leaves(tree, [place for place, kind in enumerate(kinds) if kind == "f"])


def split_leaves(tree: Any, places: Sequence[int]) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The leaves at these places, and a function that puts others there."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[Any]) -> Any:
        given = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in places], rebuild


def moving_tangents(tangents: Any) -> dict[int, Any]:
    """In a rule with symbolic zeros: the leaves that are not such, by their places."""
    return {
        place: x
        for place, x in enumerate(jax.tree.leaves(tangents))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    }


def digest(tree: Any) -> str:
    """A hash of the leaves' types, shapes and values."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.tobytes())
    return state.hexdigest()
