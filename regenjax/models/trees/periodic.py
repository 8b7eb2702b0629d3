"""The fault tree with an inspection at a fixed period, which is no Markov chain."""

import fractions
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.types import Numbers, PyTree
from regenjax.distributions.draws import choice, open_uniform
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.trees.guess import top_chance
from regenjax.models.trees.parts import Parts

MOST_TICKS = 10_000
"""The most inspections that may pass before all fall together again. It is a round number."""
TWIST = {"guided": 16.0, "balanced": 0.5, "early": 3.0}
"""The odds of the default twist, which are round numbers. `PeriodicTree` says what each is of."""


class Plant(NamedTuple):
    """The state of a `PeriodicTree`."""

    parts: Numbers
    """The state of a `FaultTree`."""
    tick: Array | int
    """Which inspection of the schedule is next."""
    elapsed: Array | float
    """The time since the last inspection."""


class Schedule(NamedTuple):
    """The inspections in order, until all fall together again."""

    gaps: np.ndarray
    """The time from the inspection before to each one."""
    which: np.ndarray
    """Which of the periodic gates each is."""
    later: np.ndarray
    """From each of them, how long it is until each periodic inspection is next due."""


class Race(NamedTuple):
    """The exponential moves, against the next inspection, which is the last of the moves here."""

    following: Array
    """The parts after each move."""
    chances: Array
    """The true probability of each move."""
    rate: Array
    """The total rate of the exponential moves."""
    left: Array
    """The time until the inspection."""


class PeriodicTree(Parts, RegenerativeModel):
    """What `FaultTree` gives if an inspection has a fixed period.

    It regenerates when all inspections fall together and leave every event as new. Its `Twist` holds
    a dict of odds against the true law, whose signs are ignored:

    - `"guided"`: of choosing a move by a guess of the chance that the top event follows;
    - `"balanced"`: of choosing any move alike, which covers the routes that the guess neglects;
    - `"early"`: of drawing a failure early, to leave time for those that must follow it.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._schedule()

    def _schedule(self) -> Schedule:
        numbers = [gate.number for gate in self.gates if gate.kind == "periodic"]
        ratios = [fractions.Fraction(x / numbers[0]).limit_denominator(MOST_TICKS) for x in numbers]
        scale = math.lcm(*(x.denominator for x in ratios))
        periods = [max(int(x * scale), 1) for x in ratios]
        unit = numbers[0] / scale
        whole = math.lcm(*periods)
        ticks = sum(whole // x for x in periods)
        if ticks > MOST_TICKS or not np.allclose(
            np.multiply(periods, unit), numbers, rtol=1e-9, atol=0
        ):
            raise ValueError(
                f"Inspections with the periods {numbers} do not fall together within {MOST_TICKS:,} of "
                "them, so the tree never starts afresh. Round the periods."
            )
        due = sorted((t, which) for which, x in enumerate(periods) for t in range(x, whole + 1, x))
        times, which = np.array(due).T
        later = -times[:, None] % np.array(periods)[None]
        passed = (later == 0) & (np.arange(len(periods))[None] < which[:, None])
        return Schedule(
            gaps=np.diff(times, prepend=0) * unit,
            which=which,
            later=np.where(passed, np.array(periods)[None], later) * unit,
        )

    def initial_state(self) -> Plant:
        return Plant(self._start().astype(int), tick=0, elapsed=0.0)

    def is_target(self, state: Plant) -> Array:
        return self._is_down(state.parts)

    def untwisted(self) -> dict[str, float]:
        return dict.fromkeys(TWIST, 0.0)

    def default_twist(self) -> dict[str, float]:
        return TWIST

    def _not_markov(self) -> str:
        return "A fault tree with a periodic inspection is no Markov chain"

    def _choice(self, twisted: bool) -> str:
        return "failure biasing with forcing, guided by the tree's gates"

    def _race(self, state: Plant) -> Race:
        schedule = self._schedule()
        following, rates = self._moves(state.parts.astype(np.int32))
        count = len(rates) - schedule.later.shape[1]
        left = jnp.asarray(schedule.gaps)[state.tick] - state.elapsed
        inspected = following[count + jnp.asarray(schedule.which)[state.tick]]
        rate = jnp.maximum(jnp.sum(rates), 1e-200)
        chances = jnp.append(-jnp.expm1(-rate * left) / rate * rates[:count], jnp.exp(-rate * left))
        return Race(jnp.concatenate([following[:count], inspected[None]]), chances, rate, left)

    def _guess(self, parts: Array, tick: Array, left: Array) -> tuple[Array, Array]:
        """Return what `top_chance` does, when the time `left` remains until inspection `tick`."""
        tree = self._structure
        rates = self._rates()
        by_part = self._by_part(parts)
        later = jnp.asarray(self._schedule().later)[tick]
        waits = {gate.name: left + later[place] for place, gate in enumerate(tree.of("periodic"))}
        for gate in tree.of("inspection"):
            phases_left = gate.number - by_part["inspection", gate.name]
            waits[gate.name] = phases_left / rates[f"inspection {gate.name}"]
        log_chance, power = top_chance(tree, by_part, self._exposure(waits))
        hit = self._is_down(parts)
        return jnp.where(hit, 0.0, log_chance), jnp.where(hit, 0.0, power)

    def _is_fresh(self, parts: Array, tick: Array | int) -> Array:
        return (tick == 0) & jnp.array_equal(parts, self._start().astype(int))

    def _proposal(self, state: Plant, race: Race, twist: dict[str, Array]) -> tuple[Array, Array]:
        """Return each move's probability under the sampler, and the power by which time left after it
        counts.
        """
        gaps = jnp.asarray(self._schedule().gaps)
        last = np.arange(len(race.chances)) == len(race.chances) - 1
        tick = (state.tick + 1) % len(gaps)
        ticks = jnp.where(last, tick, state.tick)
        left = jnp.where(last, gaps[tick], race.left)
        logs, powers = jax.vmap(self._guess)(race.following, ticks, left)
        # An inspection that ends the cycle leads to no hit. A failure's guess is averaged over its time.
        factors = jnp.where(last, ~self._is_fresh(race.following[-1], tick), 1 / (1 + powers))
        guess = factors * jnp.exp(logs)
        guided = race.chances * guess
        possible = race.chances > 0
        guided = jnp.where(jnp.sum(guided) > 0, guided / jnp.sum(guided), race.chances)
        mixture = race.chances + jnp.abs(twist["guided"]) * guided
        mixture += jnp.abs(twist["balanced"]) * possible / jnp.sum(possible)
        return mixture / jnp.sum(mixture), powers

    def draw(self, state: Plant, key: Array, sampler: PyTree) -> tuple[Array, Array]:
        """Return a move; and, for its time, the share of its law that lies later."""
        race = self._race(state)
        twist = sampler.parameters
        pick, later, mixing = open_uniform(key, (3,))
        if _is_crude(twist):
            return choice(race.chances, pick), later
        proposal, powers = self._proposal(state, race, twist)
        move = choice(proposal, pick)
        early = mixing * (1 + jnp.abs(twist["early"])) > 1
        return move, jnp.where(early, later ** (1 / (1 + powers[move])), later)

    def step(self, state: Plant, inputs: tuple[Array, Array], sampler: PyTree) -> Step:
        move, later = inputs
        race = self._race(state)
        twist = sampler.parameters
        inspects = move == len(race.chances) - 1
        log_weight = jnp.zeros(())
        wait = -jnp.log1p((1 - later) * jnp.expm1(-race.rate * race.left)) / race.rate
        wait = jnp.where(inspects, race.left, jnp.minimum(wait, race.left))
        if not _is_crude(twist):
            proposal, powers = self._proposal(state, race, twist)
            odds = jnp.abs(twist["early"])
            density = (1 + odds * (1 + powers[move]) * later ** powers[move]) / (1 + odds)
            move_ratio = race.chances[move] / proposal[move]
            log_weight = jnp.log(move_ratio / jnp.where(inspects, 1.0, density))
        gaps = jnp.asarray(self._schedule().gaps)
        parts = race.following[move]
        tick = (state.tick + inspects) % len(gaps)
        elapsed = jnp.minimum(state.elapsed + wait, gaps[state.tick])
        following = Plant(parts, tick, jnp.where(inspects, 0.0, elapsed))
        hit = self._is_down(parts)
        regenerated = inspects & self._is_fresh(parts, tick)
        return Step(following, wait, log_weight, hit, regenerated)


def _is_crude(twist: dict[str, Array | float]) -> bool:
    """Return whether the odds are the untraced zeros of `Crude`, which spares the work of twisting."""
    return all(isinstance(odds, float) and odds == 0 for odds in twist.values())
