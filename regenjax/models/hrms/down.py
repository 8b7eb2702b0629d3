"""When an HRMS is down, and the cuts: the least sets of failures that bring it down."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import cache, valid
from regenjax.basics.fingerprint import trace_of
from regenjax.basics.programs import jit
from regenjax.models.hrms.options import read_table, read_types
from regenjax.models.search.breadth_first import in_batches
from regenjax.models.shapes import UNTRACEABLE

Condition: TypeAlias = Callable[[Array], Array]
"""Whether the system is down, as a function of the number working of each type."""

MOST_CUTS = 256
"""The most cuts that a guess sums over, each of which costs time at every step. It is a round number."""
MOST_SEARCHED = 10**7
"""The most integers that the search for a function's cuts may hold at once. It is a round number."""


@dataclasses.dataclass(frozen=True)
class Block:
    """A condition that holds when fewer than `min_up` components work, of these types together."""

    types: tuple[int, ...]
    min_up: int

    def __call__(self, up: Array) -> Array:
        working = sum(up[kind] for kind in self.types)
        return jnp.asarray(working < self.min_up)


@dataclasses.dataclass(frozen=True)
class Gate:
    """A condition that holds when all of its parts do (`"and"`), or when any does (`"or"`)."""

    joint: str
    parts: tuple["Block | Gate", ...]

    def __call__(self, up: Array) -> Array:
        join = jnp.all if self.joint == "and" else jnp.any
        return join(jnp.stack([part(up) for part in self.parts]))


def read_down(value: object, components: tuple[int, ...]) -> Condition:
    """Check the user's `down`, and return it as a hashable function of the number working of each type."""
    if callable(value) and not isinstance(value, Block | Gate):
        _check_function(value, components)
        return value
    return _read_block(value, components)


def _read_block(value: object, components: tuple[int, ...]) -> Block | Gate:
    if isinstance(value, Block):
        value = vars(value)
    elif isinstance(value, Gate):
        value = {value.joint: value.parts}
    if isinstance(value, Mapping) and not {"and", "or"}.isdisjoint(value):
        (joint, parts), *others = value.items()
        if others or type(parts) not in (list, tuple) or not parts:
            raise ValueError(
                'down joins blocks with one key, "and" or "or", which holds a list of them. Nest '
                f"tables to use both. It was given {dict(value)!r}."
            )
        return Gate(joint, tuple(_read_block(part, components) for part in parts))
    table = read_table("down", value, ["types", "min_up"])
    types = read_types("down types", table["types"], len(components))
    need = valid.whole("down min_up", table["min_up"])
    have = sum(components[t] for t in types)
    if need > have:
        raise ValueError(
            f"down asks for {need} working of types {list(types)}, which have {have} components, "
            "so that block starts down. Lower its min_up."
        )
    return Block(types, need)


@jit("down", "fingerprint")
def _are_down(down: Condition, fingerprint: str, up: Array) -> Array:
    return jax.vmap(lambda row: jnp.asarray(down(row)))(up)


def _evaluate(down: Condition, up: np.ndarray) -> np.ndarray:
    """Return whether the system is down, for each row of numbers working."""
    up = up.astype(np.int32)
    return in_batches(_are_down, up, down, trace_of(down, up[0]))


def _check_function(down: Condition, components: tuple[int, ...]) -> None:
    try:
        ends = _evaluate(down, np.outer([1, 0], components))
    except UNTRACEABLE as error:
        raise ValueError(
            "down cannot be traced by JAX. Use jax.numpy in it, and &, | and ~ in place of `and`, "
            "`or` and `not`."
        ) from error
    except (TypeError, IndexError) as error:
        raise ValueError(
            "down takes an array of the number working of each type, indexed by the types' numbers "
            f"from 0. It failed with: {error}"
        ) from error
    if ends.shape != (2,) or ends.dtype != bool:
        raise ValueError(f"down must give one bool, not {ends.dtype} of shape {ends.shape[1:]}.")
    down_if_all_work, down_if_none_works = ends
    if down_if_all_work or not down_if_none_works:
        raise ValueError(
            "down must be false when every component works, and true when none does. Its argument "
            "is the number working of each type."
        )


class Cuts(NamedTuple):
    """Cut c is complete when each of its groups g has `needs[c, g]` failed, or more."""

    groups: np.ndarray
    """Whether type t is in the group, at `[c, g, t]`."""
    needs: np.ndarray


def _packed(groups: np.ndarray, needs: np.ndarray) -> Cuts:
    """Return cuts over one list of groups, each reduced to the few groups that it needs."""
    most_groups = np.count_nonzero(needs, axis=1).max()
    own = np.argsort(needs == 0, axis=1, kind="stable")[:, :most_groups]
    return Cuts(groups.T[own], np.take_along_axis(needs, own, axis=1))


def find_cuts(down: Condition, components: tuple[int, ...]) -> Cuts:
    """Return the smallest cuts. If there are too many, the last stands in for the rest where it can."""
    code = None if isinstance(down, Block | Gate) else trace_of(down, np.array(components))
    return cache.recall(("cuts", down, code, components), lambda: _cuts(down, components))


def _cuts(down: Condition, components: tuple[int, ...]) -> Cuts:
    if isinstance(down, Block | Gate):
        blocks = list(dict.fromkeys(block.types for block in _blocks(down)))
        groups = np.array([[t in types for types in blocks] for t in range(len(components))], int)
        sizes = np.array(components) @ groups
        return _packed(groups, _needs(down, blocks, sizes))
    needs, unseen = _search(down, np.array(components))
    if len(needs) > MOST_CUTS:
        unseen = needs[MOST_CUTS].sum()
        needs = needs[:MOST_CUTS]
    groups = np.eye(len(components), dtype=int)
    if not unseen:
        return _packed(groups, needs)
    needs = np.pad(needs, (0, 1))
    needs[-1, -1] = unseen  # that many failures, of any types
    return _packed(np.pad(groups, ((0, 0), (0, 1)), constant_values=1), needs)


def _blocks(down: Block | Gate) -> Iterator[Block]:
    if isinstance(down, Block):
        yield down
    else:
        yield from itertools.chain.from_iterable(map(_blocks, down.parts))


def _needs(down: Block | Gate, blocks: list[tuple[int, ...]], sizes: np.ndarray) -> np.ndarray:
    """Return the condition as an "or" of "and"s: a row for each cut, with the failures needed in each
    block.
    """
    if isinstance(down, Block):
        is_own = [types == down.types for types in blocks]
        return np.where(is_own, sizes - down.min_up + 1, 0)[None]

    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if down.joint == "and":
            rows = np.maximum(first[:, None], second[None]).reshape(-1, len(blocks))
        else:
            rows = np.vstack([first, second])
        rows = np.unique(rows, axis=0)
        rows = rows[np.argsort(rows.sum(axis=1), kind="stable")]
        if len(rows) > MOST_CUTS:
            common = rows[MOST_CUTS - 1 :].min(axis=0)
            if common.any():
                rows[MOST_CUTS - 1] = common
        return rows[:MOST_CUTS]

    return functools.reduce(join, (_needs(part, blocks, sizes) for part in down.parts))


def _search(down: Condition, components: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a function's cuts, smallest first; and the size at which the search gave up, or 0."""
    types = len(components)
    alive = np.zeros((1, types), int)
    cuts = [np.zeros((0, types), int)]
    while len(alive):
        if alive.size * types > MOST_SEARCHED:
            return np.concatenate(cuts), len(cuts)
        worse = (alive[:, None] + np.eye(types, dtype=int)[None]).reshape(-1, types)
        possible = worse[(worse <= components).all(axis=1)]
        worse, ways = np.unique(possible, axis=0, return_counts=True)
        fatal = _evaluate(down, components - worse)
        cuts.append(worse[fatal & (ways == np.count_nonzero(worse, axis=1))])
        alive = worse[~fatal]
    return np.concatenate(cuts), 0
