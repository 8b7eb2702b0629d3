"""The HRMS whose repair times are not all exponential, and so is no Markov chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.distributions.base import Distribution
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.hrms_system import System, read_repair_time

FULL_TWIST = {"guided": 16.0, "balanced": 1.5, "long_repairs": 0.5}
BUSY = 0.4
"""The default twist is half as strong when this many failures come in a mean repair time."""


class Workshop(NamedTuple):
    """One entry for each component."""

    ticket: Any
    """0 if it works, and otherwise higher the later it failed."""
    work: Any
    """What is left of its repair time."""


class Inputs(NamedTuple):
    """The randomness of one step."""

    move: Array
    """Which kind of failure comes next or, after the last of them, that a repair ends first."""
    quantile: Array
    """Of the time to the failure, given that it comes first."""
    work: Array
    """For each type, a repair time for each component that a failure may take."""


class Race(NamedTuple):
    """The next failure, against the next end of a repair."""

    failed: Array
    """The number of each type, before either."""
    losses: Array
    rate: Array
    """Of all failures together."""
    speed: Array
    """Of each component's repair."""
    finishing: Array
    """Marks the component whose repair is due to end first."""
    horizon: Array
    """When it is due."""
    left: Array
    """About how long each component will stay failed."""
    chances: Array
    """The true probability of each move."""


class GeneralHRMS(System, RegenerativeModel):
    """What `HRMS(..., repair_time=...)` gives, unless every law is exponential.

    A step is a failure or the end of a repair. The repair times under way are part of the state,
    so the chance that a failure comes first is known, and the sampler can replace it: failure
    biasing with forcing. Its `Twist` holds a dict of odds, whose signs are ignored:

    - `"guided"`: against the true law, of choosing the move by the zero-variance approximation;
    - `"balanced"`: the same for balanced failure biasing, which keeps the relative error bounded
      as failures grow rarer, however poor the guess (Shahabuddin, 1994);
    - `"long_repairs"`: of drawing a repair time from far in its tail, where that may be heavy.

    A step's weight grows only in proportion to the time to the next repair. Raising the failure
    rates instead would make it grow exponentially, and heavy tails would give infinite variance.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        laws = read_repair_time(self.repair_time, len(self.components))
        self._set(repair_time=laws if len(laws) > 1 else laws[0])

    @property
    def _laws(self) -> tuple[Distribution, ...]:
        laws = self.repair_time
        return laws if isinstance(laws, tuple) else (laws,) * len(self.components)

    @property
    def _types_by_law(self) -> list[tuple[Distribution, slice]]:
        """Each law, and the types that have it. One law for all is drawn from in one call."""
        if not isinstance(self.repair_time, tuple):
            return [(self.repair_time, slice(0, len(self.components)))]
        return [(law, slice(kind, kind + 1)) for kind, law in enumerate(self.repair_time)]

    @property
    def _kind(self) -> np.ndarray:
        """The type of each component."""
        return np.repeat(np.arange(len(self.components)), self.components)

    def _count(self, marked: Array) -> Array:
        """How many components of each type are marked."""
        member = self._kind[None] == np.arange(len(self.components))[:, None]
        return jnp.sum(member & marked[None], axis=1)

    def initial_state(self) -> Workshop:
        return Workshop(np.zeros(len(self._kind), int), np.zeros(len(self._kind)))

    def mean_lead(self) -> Array:
        return 1 / jnp.sum(self._failures(jnp.zeros(len(self.components), int))[1])

    def untwisted(self) -> dict[str, float]:
        return dict.fromkeys(FULL_TWIST, 0.0)

    def _load(self) -> float:
        """How many failures come in a mean repair time."""
        in_use = np.subtract(self.components, self.spares or 0)
        with jax.enable_x64(True):
            return float(np.sum(in_use * self.failure_rate * [law.mean() for law in self._laws]))

    def default_twist(self) -> dict[str, float]:
        """Weaker where repairs often overlap, for weights then compound over long cycles."""
        strength = max(1 / (1 + (self._load() / BUSY) ** 3), 0.02)
        return {name: float(f"{strength * odds:.3g}") for name, odds in FULL_TWIST.items()}

    def _sway_of_laws(self) -> list[tuple[Distribution, float]]:
        """Where the sampler draws long repairs, they are lacking only in the crude cycles' lengths."""
        busy = min(self._load(), 1.0)
        return [(law, 1.0 if law._long() is None else busy) for law, _ in self._types_by_law]

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("General")

    def _not_markov(self) -> str:
        return "An HRMS whose repair_time is not exponential is no Markov chain"

    def _choice(self, twisted: bool) -> str:
        return "failure biasing with forcing, guided by the system's cuts"

    def _speed(self, ticket: Array) -> Array:
        """The share of a repairman that each component has."""
        speed = (ticket > 0).astype(float)
        for size, types, policy in self.crews or ():
            served = np.isin(self._kind, types)
            waiting = served & (ticket > 0)
            if policy == "shared":
                share = size / jnp.maximum(jnp.sum(waiting), size)
            else:
                ahead = ticket[None] < ticket[:, None]
                if policy == "priority":
                    place = np.argmax(self._kind[:, None] == np.array(types), axis=1)
                    ahead = (place[None] < place[:, None]) | (place[None] == place[:, None]) & ahead
                share = jnp.sum(ahead & waiting[None], axis=1) < size
            speed = jnp.where(served, waiting * share, speed)
        return speed

    def _race(self, state: Workshop) -> Race:
        failed, speed = self._count(state.ticket > 0), self._speed(state.ticket)
        losses, rates = self._failures(failed)
        due = jnp.where(speed > 0, state.work / jnp.where(speed > 0, speed, 1.0), jnp.inf)
        rate, horizon = jnp.sum(rates), jnp.min(due)
        chances = jnp.append(-jnp.expm1(-rate * horizon) * rates / rate, jnp.exp(-rate * horizon))
        finishing = np.arange(len(due)) == jnp.argmin(due)
        left = jnp.where(speed > 0, due, jnp.where(state.ticket > 0, horizon + state.work, 0.0))
        return Race(failed, jnp.asarray(losses), rate, speed, finishing, horizon, left, chances)

    def _lasting(self, race: Race) -> tuple[Array, Array]:
        """After each move: the failures that outlast the next one, and how many come meanwhile.

        Each of those is a fresh try at completing a cut, however the present try ends.
        """
        tries = race.rate * race.left
        slow = tries > 1
        fresh = race.rate * jnp.minimum(jnp.array([law.mean() for law in self._laws]), 1e300)
        joining = jnp.where((fresh > 1)[None], race.losses, 0)
        staying = slow & ~race.finishing
        failed = jnp.vstack([self._count(slow)[None] + joining, self._count(staying)])
        after_failure = jnp.max(jnp.where(joining > 0, fresh[None], 0.0), axis=1)
        after_repair = jnp.max(tries - race.rate * race.horizon, where=staying, initial=0.0)
        most = jnp.max(tries, where=slow, initial=0.0)
        return failed, jnp.append(jnp.maximum(after_failure, most), after_repair)

    def _proposal(self, race: Race, twist: dict[str, Any]) -> Array:
        """The probability of each move under the sampler."""
        if all(map(_is_zero, twist.values())):
            return race.chances
        mended = jnp.maximum(race.failed - self._count(race.finishing), 0)
        ends = jnp.vstack([race.failed[None] + race.losses, mended])
        lasting, tries = self._lasting(race)
        asked = jnp.minimum(jnp.vstack([ends, lasting]), np.array(self.components)[None])
        repair_rate = 1 / jnp.array([law.mean() for law in self._laws])
        now, later = jnp.split(jax.vmap(self._log_cut_guess, (0, None))(asked, repair_rate), 2)
        guess = jnp.minimum(jnp.logaddexp(now, later + jnp.log(tries)), 0.0)
        guess = jnp.where(jnp.any(ends > 0, axis=1), guess, -1e4)  # a return leads nowhere
        guided = jax.nn.softmax(jnp.log(race.chances) + guess)

        possible = race.chances > 0
        balanced = jnp.append(possible[:-1] / jnp.maximum(jnp.sum(possible[:-1]), 1), possible[-1])
        mixture = race.chances + jnp.abs(twist["guided"]) * guided
        # Weights compound over the tries, so the defence is shared among them.
        sharing = jnp.maximum(race.rate * jnp.max(race.left), 1.0)
        mixture += jnp.abs(twist["balanced"]) / sharing * balanced / jnp.sum(balanced)
        return mixture / jnp.sum(mixture)

    def draw(self, state: Workshop, key: Array, sampler: Any) -> Inputs:
        twist, (own, *keys) = sampler.parameters, jax.random.split(key, 1 + len(self._types_by_law))
        proposal = self._proposal(self._race(state), twist)
        pick, quantile = jax.random.uniform(own, (2,))
        below = jnp.where(proposal > 0, jnp.cumsum(proposal), 0.0)
        most = 1 + max((len(rule.takes) for rule in self.spread or ()), default=0)
        work = [
            _draw_repairs(law, key, (types.stop - types.start, most), twist["long_repairs"])
            for (law, types), key in zip(self._types_by_law, keys, strict=True)
        ]
        return Inputs(jnp.argmax(below > pick * jnp.max(below)), quantile, jnp.vstack(work))

    def step(self, state: Workshop, inputs: Inputs, sampler: Any) -> Step:
        twist, race, kind = sampler.parameters, self._race(state), self._kind
        fails, up = inputs.move < len(race.losses), state.ticket == 0
        wait = -jnp.log1p(inputs.quantile * jnp.expm1(-race.rate * race.horizon)) / race.rate
        time = jnp.where(jnp.all(up), 0.0, jnp.where(fails, wait, race.horizon))

        # A failure takes the first working components of each type.
        lost = jnp.where(fails, race.losses.at[inputs.move].get(mode="clip"), 0)
        working = np.array(self.components) - race.failed
        rank = jnp.cumsum(up) - 1 - (jnp.cumsum(working) - working)[kind]
        broken = up & (rank < lost[kind])
        ticket = jnp.where(broken, jnp.max(state.ticket) + jnp.cumsum(broken), state.ticket)
        ticket = jnp.where(race.finishing & ~fails, 0, ticket)
        fresh = inputs.work.at[kind, rank].get(mode="clip")
        work = jnp.where(broken, fresh, jnp.maximum(state.work - race.speed * time, 0.0))

        failed = self._count(ticket > 0)
        hit = self._is_down(failed)
        log_weight = jnp.log(race.chances[inputs.move] / self._proposal(race, twist)[inputs.move])
        used = (np.arange(inputs.work.shape[1])[None] < lost[:, None]) & ~hit
        for law, types in self._types_by_law:
            ratios = _log_ratios(law, inputs.work[types], twist["long_repairs"])
            log_weight += jnp.sum(ratios, where=used[types])
        return Step(Workshop(ticket, work), time, log_weight, hit, jnp.all(failed == 0))


def _draw_repairs(law: Distribution, key: Array, size: tuple[int, int], odds: Any) -> Array:
    """Repair times, some of them long if the law's tail may be heavy."""
    if (long := law._long()) is None or _is_zero(odds):
        return law.sample(key, size)
    pick, key = jax.random.split(key)
    ordinary = jax.random.uniform(pick, size) * (1 + jnp.abs(odds)) < 1
    return jnp.where(ordinary, law.sample(key, size), long.sample(key, size))


def _log_ratios(law: Distribution, times: Array, odds: Any) -> Array:
    """The log likelihood ratio of each of those times."""
    if (long := law._long()) is None:
        return jnp.zeros(times.shape)
    return jnp.log1p(jnp.abs(odds)) - jnp.log1p(jnp.abs(odds) * long.density_ratio(times))


def _is_zero(odds: Any) -> bool:
    """Under Crude the zeros are not traced, which spares the work of twisting."""
    return isinstance(odds, float) and odds == 0
