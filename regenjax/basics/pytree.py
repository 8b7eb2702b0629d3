"""The immutable pytree that models, samplers and records are made of."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from regenjax.basics.jax_internals import SymbolicZero, Tracer
from regenjax.basics.types import PyTree

N = TypeVar("N", bound="Node")
FINGERPRINT = "_fingerprint"
"""An attribute that a node may have. It counts as a static field, so it keeps JAX's caches apart."""


def static(**options: Any) -> Any:
    """Declare a field that fixes shapes or code paths, such as a size, a name or a function.

    Its value must be hashable, and changing it compiles again. All other fields are traced.
    Takes the options of `dataclasses.field`, such as `default`, and returns such a field.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Node:
    """Makes each subclass a frozen dataclass and a pytree.

    Unflattening skips `__post_init__`, so a gradient may hold values that the constructor
    would refuse.
    """

    __slots__ = ("__dict__", "__weakref__", FINGERPRINT)  # which keeps it out of `vars`

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        traced = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(node: Node) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
            names = [*fixed, FINGERPRINT] if hasattr(node, FINGERPRINT) else fixed
            return children, tuple(getattr(node, name) for name in names)

        def unflatten(statics: Iterable[Hashable], children: Iterable[PyTree]) -> Node:
            node = object.__new__(cls)
            names = [*traced, *fixed, FINGERPRINT]  # the last has a value only if the node had one
            settle(node, **dict(zip(names, (*children, *statics), strict=False)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if not field.repr:
                continue
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                shown.append(f"{field.name}={_brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def settle(node: Node, /, **values: object) -> None:
    """Set fields of a frozen node, as `__post_init__` does once it has checked and converted them."""
    if FINGERPRINT in values:
        object.__setattr__(node, FINGERPRINT, values.pop(FINGERPRINT))
    vars(node).update(values)


def _copy_fingerprint(source: Node, target: Node) -> None:
    if hasattr(source, FINGERPRINT):
        object.__setattr__(target, FINGERPRINT, getattr(source, FINGERPRINT))


def replaced(node: N, /, **values: object) -> N:
    """Return a copy with some fields changed. They are not checked."""
    changed = copy.copy(node)
    _copy_fingerprint(node, changed)
    settle(changed, **values)
    return changed


def recast(node: Node, kind: type[N]) -> N:
    """Return a node of a subclass with the same fields. They are not checked."""
    other = object.__new__(kind)
    _copy_fingerprint(node, other)
    settle(other, **vars(node))
    return other


def _brief(value: object) -> str:
    """Return a field's value for a `repr`, cut short if it is long."""
    if not isinstance(value, Node) and not is_concrete(value):
        return "..."
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value.tolist()) if value.size <= 24 else f"<array {value.shape}>"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    text = repr(list(value) if isinstance(value, tuple) else value)
    return text if len(text) <= 200 else text[:197] + "..."


def is_concrete(tree: PyTree) -> bool:
    """Return whether every leaf has a value now, and is not traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def split_floats(tree: PyTree) -> tuple[list[PyTree], Callable[[list[PyTree]], PyTree]]:
    """Return the leaves that can have a gradient, and a function that puts others in their place."""
    kinds = (np.dtype(getattr(leaf, "dtype", type(leaf))).kind for leaf in jax.tree.leaves(tree))
    return split_leaves(tree, [place for place, kind in enumerate(kinds) if kind == "f"])


def split_leaves(
    tree: PyTree, places: Sequence[int]
) -> tuple[list[PyTree], Callable[[list[PyTree]], PyTree]]:
    """Return the leaves at these places, and a function that gives the tree with others there."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuild(values: list[PyTree]) -> PyTree:
        given = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in places], rebuild


def moving_tangents(tangents: PyTree) -> dict[int, jax.Array]:
    """Return the tangents that are not known to be zero, by their places among the leaves."""
    return {
        place: x
        for place, x in enumerate(jax.tree.leaves(tangents))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    }


def digest(tree: PyTree) -> str:
    """Return a hash of the leaves' types, shapes and values."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.tobytes())
    return state.hexdigest()
