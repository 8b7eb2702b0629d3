"""The fault tree whose times have any law, or whose start is random. It is a simulator.

Every clock has an age, which grows at the speed that the tree's program gives it. Each step draws
afresh what is left of every clock, given its age, and the first to run out makes its move. Drawing so
late lets the copies of a splitting run part ways at every step.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.pytree import settle
from regenjax.basics.types import Numbers
from regenjax.distributions import Deterministic, Distribution, draws
from regenjax.distributions.base import check_law
from regenjax.distributions.untiltable import ByHazard, later_than
from regenjax.models.simulator import Simulator
from regenjax.models.trees.parts import Parts, read_parts


class Aged(NamedTuple):
    """The state of an `AgeingTree`."""

    parts: Numbers
    """The state of a `FaultTree`."""
    ages: Numbers
    """The age of each clock that has a law, in the order of their groups."""
    limits: Numbers
    """For each clock whose law cannot be drawn given an age, the age at which it will run out."""
    tossed: Numbers
    """How many steps have gone to drawing the start.

    They take no time. It is empty if the start is fixed.
    """


class _Group(NamedTuple):
    """Clocks whose laws are of one class, which are drawn together."""

    clocks: list[str]
    laws: Distribution
    """One law, with a row of parameters for each clock."""

    @property
    def is_drawn_ahead(self) -> bool:
        return not isinstance(self.laws, ByHazard | Deterministic)


class AgeingTree(Parts, Simulator):
    """What `FaultTree` gives if a time has a law other than the exponential, or an event has a `prob`.

    Attributes:
        laws: the law of each clock that has one, by a name such as `"failure pump"` or `"repair pump"`.
    """

    _: dataclasses.KW_ONLY
    laws: dict[str, Distribution] | None = None

    def __post_init__(self) -> None:
        laws = read_parts(self.gates, self.events).laws | (self.laws or {})
        super().__post_init__()
        clocks = [f"failure {event.name}" for event in self.events if event.life == "law"]
        clocks += [f"repair {event.name}" for event in self.events if event.repair_by_law]
        if laws.keys() != set(clocks):
            raise ValueError(f"laws must have one law for each of {clocks}, not {list(laws)}.")
        settle(self, laws={clock: check_law(clock, laws[clock]) for clock in clocks})

    def _laws(self) -> dict[str, Distribution]:
        periodic = (gate for gate in self.gates if gate.kind == "periodic")
        return (self.laws or {}) | {f"periodic {x.name}": Deterministic(x.number) for x in periodic}

    def _title(self) -> str:
        return "FaultTree"

    def _not_markov(self) -> str:
        return "A fault tree with repair and times that are not exponential is no Markov chain"

    def _groups(self) -> Iterator[_Group]:
        laws = self._laws()
        alike = dict[object, list[str]]()
        for clock in sorted(laws):
            leaves, structure = jax.tree.flatten(laws[clock])
            alike.setdefault((structure, *map(np.shape, leaves)), []).append(clock)
        for clocks in alike.values():
            rows = (laws[clock] for clock in clocks)
            yield _Group(clocks, jax.tree.map(lambda *x: jnp.asarray(x, float), *rows))

    def initial_state(self) -> Aged:
        ahead = sum(len(group.clocks) for group in self._groups() if group.is_drawn_ahead)
        blank = np.array(self._compiled.blank)
        ages = np.zeros(len(self._laws()))
        tossed = np.zeros(1 if self._compiled.coins else 0, int)
        return Aged(blank, ages, np.zeros(ahead), tossed)

    def is_target(self, state: Aged) -> Array:  # type: ignore[override]
        return self._is_down(state.parts)

    def is_regeneration(self, state: Aged) -> Array:  # type: ignore[override]
        """Return whether all is as new, which it can be only if each part that ages is renewed while
        up.
        """
        tree = self._structure
        ageing = [name for name, event in tree.events.items() if event.life == "law"]
        renewed = all(("renewed", name) in self._compiled.parts for name in ageing)
        if self._compiled.coins or not renewed or not all(map(tree.is_mended, tree.events)):
            return jnp.zeros((), bool)
        is_blank = jnp.array_equal(state.parts, np.array(self._compiled.blank))
        return is_blank & jnp.all(state.ages == 0)

    def _ends(self, state: Aged, key: Array) -> tuple[Array, Array]:
        """Return the age at which each clock that has a law will run out, and the new `limits`."""
        ends = [jnp.zeros(0)]
        limits = [jnp.zeros(0)]
        for number, group in enumerate(self._groups()):
            count = len(group.clocks)
            own_key = jax.random.fold_in(key, number)
            ages = state.ages[sum(map(len, ends)) :][:count]
            if isinstance(group.laws, Deterministic):
                ends.append(group.laws.value)
            elif isinstance(group.laws, ByHazard):
                hazards = draws.exponential(own_key, (count,))
                ends.append(jax.vmap(later_than)(group.laws, ages, hazards))
            else:
                keys = jax.random.split(own_key, count)
                drawn = jax.vmap(type(group.laws).sample)(group.laws, keys)
                kept = state.limits[sum(map(len, limits)) :][:count]
                limits.append(jnp.where(ages > 0, kept, drawn))
                ends.append(limits[-1])
        return jnp.concatenate(ends), jnp.concatenate(limits)

    def _run_clocks(self, state: Aged, key: Array) -> tuple[Aged, Array]:
        """Return the state after the first clock runs out, and the time until then."""
        compiled = self._compiled
        law_key, rate_key, move_key = jax.random.split(key, 3)
        groups = list(self._groups())
        with_law = [clock for group in groups for clock in group.clocks]
        clocks = list(dict.fromkeys([*with_law, *compiled.clocks]))
        owners = np.array([clocks.index(clock) for clock in compiled.clocks])

        following, rates = self._moves(state.parts.astype(np.int32), other_rate=1.0)
        moves = [np.flatnonzero(owners == number) for number in range(len(clocks))]
        speeds = jnp.stack([sum(rates[move] for move in own) for own in moves])
        ends, limits = self._ends(state, law_key)
        memoryless = draws.exponential(rate_key, (len(clocks) - len(with_law),))
        left = jnp.concatenate([jnp.maximum(ends - state.ages, 0.0), memoryless])
        waits = jnp.where(speeds > 0, left / speeds, jnp.inf)
        first = jnp.argmin(waits)
        wait = jnp.min(waits)

        if len(clocks) == len(owners):
            move = jnp.asarray(np.argsort(owners))[first]
        else:
            own_rates = jnp.where(owners == first, rates, 0.0)
            move = draws.choice(own_rates, draws.open_uniform(move_key, ()))
        parts = jnp.where(wait < jnp.inf, following[move], state.parts)

        ages = state.ages + speeds[: len(with_law)] * jnp.where(wait < jnp.inf, wait, 0.0)
        is_reset = (np.arange(len(with_law)) == first) | self._are_renewed(with_law, parts)
        ages = jnp.where(is_reset, 0.0, ages)
        ahead = np.array([group.is_drawn_ahead for group in groups for _ in group.clocks], bool)
        limits = jnp.where(ages[ahead] > 0, limits, 0.0)
        is_marker = np.array([kind == "renewed" for kind, _ in compiled.parts])
        return Aged(jnp.where(is_marker, 0, parts), ages, limits, state.tossed), wait

    def _are_renewed(self, clocks: list[str], parts: Array) -> Array:
        """Return which clocks are lives that begin again, as their event has failed or been made new."""
        by_part = self._by_part(parts)
        renewed: list[Array | bool] = []
        for clock in clocks:
            kind, name = clock.split(" ", 1)
            if kind == "failure":
                renewed.append(by_part["phase", name] + by_part.get(("renewed", name), 0) > 0)
            else:
                renewed.append(False)
        return jnp.array(renewed, bool)

    def _toss(self, state: Aged, key: Array) -> Array:
        """Return the parts after one more coin; or, after the last, once the gates have followed them."""
        (tossed,) = state.tossed
        coins = self._compiled.coins
        share = draws.open_uniform(key, ())
        place = jnp.array([coin.place for coin in coins])[tossed]
        falls = share < jnp.array([coin.chance for coin in coins])[tossed]
        fallen = jnp.where((np.arange(len(state.parts)) == place) & falls, 1, state.parts)
        starts, chances = self._compiled.opening.transitions(state.parts.astype(np.int32), ())
        return jnp.where(tossed < len(coins), fallen, starts[draws.choice(chances, share)])

    def step(self, state: Aged, key: Array) -> tuple[Aged, Array]:  # type: ignore[override]
        if not self._compiled.coins:
            return self._run_clocks(state, key)
        coin_key, key = jax.random.split(key)
        begun = state.tossed[0] > len(self._compiled.coins)
        opening = state._replace(parts=self._toss(state, coin_key), tossed=state.tossed + 1)
        following, wait = self._run_clocks(state, key)
        following = jax.tree.map(lambda *x: jnp.where(begun, *x), following, opening)
        return following, jnp.where(begun, wait, 0.0)
