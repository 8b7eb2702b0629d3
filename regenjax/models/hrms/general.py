"""The HRMS whose repair times are not all exponential, and so is no Markov chain."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.pytree import recast, settle
from regenjax.basics.types import Numbers, PyTree
from regenjax.distributions.base import Distribution, long_draws
from regenjax.distributions.draws import choice, open_uniform
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.hrms.system import System, read_repair_time

FULL_TWIST = {"guided": 16.0, "balanced": 1.5, "long_repairs": 0.5}
"""The odds of the default twist where repairs seldom overlap. `GeneralHRMS` says what each is of.

They are round numbers.
"""
BUSY = 0.4
"""The number of failures in a mean repair time at which the default twist is half as strong.

It is a judgement.
"""


class Workshop(NamedTuple):
    """The state: a row of benches for each type, with one for each component that can be under repair."""

    work: Numbers
    """What is left of the repair on each. Infinite if the bench is free."""
    ticket: Numbers | None
    """Higher the later its component failed. None unless a crew goes by that order."""


class Inputs(NamedTuple):
    """The randomness of one step."""

    move: Array
    """Which kind of failure comes next or, after the last of them, that a repair ends first."""
    wait: Array
    """The time until then."""
    work: Array
    """For each law, a repair time for each component that a failure may take."""


class Race(NamedTuple):
    """The next failure, against the next end of a repair."""

    failed: Array
    """How many of each type have failed, before either."""
    losses: Array
    """For each kind of failure, how many of each type it takes."""
    rates: Array
    """The rate of each kind of failure."""
    rate: Array
    """The rate of all failures together."""
    speed: Array
    """The speed of the repair on each bench."""
    finishing: Numbers
    """Marks the benches whose repairs are due to end first."""
    horizon: Array
    """When they are due."""
    left: Array
    """About how long each bench will stay in use."""

    @property
    def chances(self) -> Array:
        """The true probability of each move."""
        exposure = -self.rate * self.horizon
        return jnp.append(-jnp.expm1(exposure) / self.rate * self.rates, jnp.exp(exposure))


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

    _goes_on: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        laws = read_repair_time(self.repair_time, len(self.components))
        settle(self, repair_time=laws if len(laws) > 1 else laws[0])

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

    def initial_state(self) -> Workshop:
        whole = self.down is not None or self._goes_on
        most = max(self.components) if whole else max(self._fatal.max() - 1, 1)
        ordered = any(crew.policy != "shared" for crew in self.crews or ())
        work = np.full((len(self.components), most), np.inf)
        return Workshop(work, np.zeros(work.shape) if ordered else None)

    def is_target(self, state: Workshop) -> Array:
        return self._is_down(_count(state.work < jnp.inf))

    def _going_on(self) -> RegenerativeModel:
        return recast(self, _OnwardHRMS)

    def mean_lead(self) -> Array:
        return 1 / jnp.sum(self._failures(jnp.zeros(len(self.components), int))[1])

    def untwisted(self) -> dict[str, float]:
        return dict.fromkeys(FULL_TWIST, 0.0)

    def _load(self) -> float:
        """Return how many failures come in a mean repair time."""
        in_use = np.subtract(self.components, self.spares or 0)
        with jax.enable_x64(True):
            return float(np.sum(in_use * self.failure_rate * [law.mean() for law in self._laws]))

    def default_twist(self) -> dict[str, float]:
        """Return the odds, which are lower where repairs often overlap and weights compound."""
        strength = max(1 / (1 + (self._load() / BUSY) ** 3), 0.02)
        return {name: float(f"{strength * odds:.3g}") for name, odds in FULL_TWIST.items()}

    def _sway_of_laws(self) -> list[tuple[Distribution, float]]:
        """Return less for a law whose long repairs the sampler draws, as only crude cycles lack them."""
        busy = min(self._load(), 1.0)
        return [(law, 1.0 if long_draws(law) is None else busy) for law, _ in self._types_by_law]

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("General")

    def _not_markov(self) -> str:
        return "An HRMS whose repair_time is not exponential is no Markov chain"

    def _choice(self, twisted: bool) -> str:
        return "failure biasing with forcing, guided by the system's cuts"

    def _speed(self, state: Workshop) -> Array:
        """Return the share of a repairman that each bench has."""
        busy = (state.work < jnp.inf).ravel()
        speed = jnp.ones(len(busy))
        kind = np.indices(state.work.shape)[0].ravel()
        for size, types, policy in self.crews or ():
            served = np.isin(kind, types)
            waiting = served & busy
            if policy == "shared":
                share = size / jnp.maximum(jnp.sum(waiting), size)
            else:
                assert state.ticket is not None
                ahead = state.ticket.reshape(1, -1) < state.ticket.reshape(-1, 1)
                if policy == "priority":
                    place = np.argmax(kind[:, None] == np.array(types), axis=1)
                    ahead = (place[None] < place[:, None]) | (place[None] == place[:, None]) & ahead
                share = jnp.sum(ahead & waiting[None], axis=1) < size
            speed = jnp.where(served, share, speed)
        return speed.reshape(state.work.shape)

    def _race(self, state: Workshop) -> Race:
        busy = state.work < jnp.inf
        speed = self._speed(state)
        failed = _count(busy)
        losses, rates = self._failures(failed)
        due = state.work
        if self.crews is not None:
            due = jnp.where(speed > 0, state.work / speed, jnp.inf)
        horizon = jnp.min(due)
        finishing = busy & (due == horizon)
        left = due if self.crews is None else jnp.where(speed > 0, due, horizon + state.work)
        left = jnp.where(busy, left, 0.0)
        # With every component down no failure can come, and times are divided by this.
        rate = jnp.maximum(jnp.sum(rates), 1e-200) if self._goes_on else jnp.sum(rates)
        return Race(failed, jnp.asarray(losses), rates, rate, speed, finishing, horizon, left)

    def _lasting(self, race: Race) -> tuple[Array, Array]:
        """Return, after each move, the failures that outlast the next one, and how many come meanwhile.

        Each of those is a fresh try at completing a cut, however the present try ends.
        """
        slow = race.left > 1 / race.rate
        tries = race.rate * jnp.max(race.left)
        most = jnp.where(tries > 1, tries, 0.0)
        fresh = race.rate * jnp.minimum(jnp.array([law.mean() for law in self._laws]), 1e300)
        joining = jnp.where((fresh > 1)[None], race.losses, 0)
        staying = slow & ~race.finishing
        failed = jnp.vstack([_count(slow)[None] + joining, _count(staying)])
        after_failure = jnp.max(jnp.where(joining > 0, fresh[None], 0.0), axis=1)
        after_repair = jnp.maximum(most - race.rate * race.horizon, 0.0)
        return failed, jnp.append(jnp.maximum(after_failure, most), after_repair)

    def _guess(self, failed: Array) -> Array:
        """Return a guess of the chance of going down before all is repaired, from these numbers failed."""
        repair_rate = 1 / jnp.array([law.mean() for law in self._laws])
        if self._plain:
            return self._plain_guess(failed, repair_rate)
        return jnp.exp(self._log_cut_guess(failed, repair_rate))

    def _proposal(self, race: Race, twist: dict[str, Numbers | float]) -> Array:
        """Return the probability of each move under the sampler."""
        mended = jnp.maximum(race.failed - _count(race.finishing), 0)
        chances = race.chances
        ends = jnp.vstack([race.failed[None] + race.losses, mended])
        lasting, tries = self._lasting(race)
        asked = jnp.minimum(jnp.vstack([ends, lasting]), np.array(self.components)[None])
        now, later = jnp.split(jax.vmap(self._guess)(asked), 2)
        guess = jnp.clip(now + jnp.where(tries > 0, later * tries, 0.0), 1e-300, 1.0)
        guided = chances * jnp.where(jnp.any(ends > 0, axis=1), guess, 0.0)  # 0 for a return
        guided = jnp.where(jnp.sum(guided) > 0, guided / jnp.sum(guided), chances)

        possible = chances > 0
        balanced = jnp.append(possible[:-1] / jnp.maximum(jnp.sum(possible[:-1]), 1), possible[-1])
        mixture = chances + jnp.abs(twist["guided"]) * guided
        # Weights compound over the tries, so the defence is shared among them.
        sharing = jnp.maximum(race.rate * jnp.max(race.left), 1.0)
        mixture += jnp.abs(twist["balanced"]) / sharing * balanced / jnp.sum(balanced)
        return mixture / jnp.sum(mixture)

    def draw(self, state: Workshop, key: Array, sampler: PyTree) -> Inputs:
        twist = sampler.parameters
        own, *keys = jax.random.split(key, 1 + len(self._types_by_law))
        race = self._race(state)
        pick, quantile = open_uniform(own, (2,))
        if _is_crude(twist):
            wait = -jnp.log(quantile) / race.rate
            move = jnp.where(wait < race.horizon, choice(race.rates, pick), len(race.rates))
        else:  # the time is that of a failure, given that it comes first
            move = choice(self._proposal(race, twist), pick)
            wait = -jnp.log1p(quantile * jnp.expm1(-race.rate * race.horizon)) / race.rate
        most = 1 + max((len(rule.takes) for rule in self.spread or ()), default=0)
        work = [
            _draw_repairs(law, key, (most,), twist["long_repairs"])
            for (law, _), key in zip(self._types_by_law, keys, strict=True)
        ]
        wait = jnp.where((move < len(race.rates)) & (wait < race.horizon), wait, race.horizon)
        return Inputs(move, wait, jnp.stack(work))

    def step(self, state: Workshop, inputs: Inputs, sampler: PyTree) -> Step:
        twist = sampler.parameters
        race = self._race(state)
        free = state.work == jnp.inf
        fails = inputs.move < len(race.losses)
        time = jnp.where(race.horizon < jnp.inf, inputs.wait, 0.0)

        # A failure takes the first free benches of each type, and its law's next repair times.
        if self.spread is None:
            lost = (np.arange(len(free)) == inputs.move).astype(np.int32)
        else:
            lost = jnp.where(fails, race.losses.at[inputs.move].get(mode="clip"), 0)
        rank = jnp.cumsum(free, axis=1, dtype=np.int32) - 1
        broken = free & (rank < lost[:, None])
        mended = race.finishing & ~fails
        order = rank + (jnp.cumsum(lost) - lost)[:, None]
        fresh = inputs.work[:, :1]
        for place in range(1, inputs.work.shape[1]):
            used_for = (order if len(inputs.work) == 1 else rank) == place
            fresh = jnp.where(used_for, inputs.work[:, place : place + 1], fresh)
        work = state.work - time
        if self.crews is not None:
            work = jnp.maximum(state.work - race.speed * time, 0)
        work = jnp.where(mended, jnp.inf, work)
        work = jnp.where(broken, jnp.minimum(fresh, np.finfo(float).max), work)
        ticket = state.ticket
        if ticket is not None:
            ticket = jnp.where(broken, jnp.max(ticket) + 1 + order, ticket)

        hit = fails & self._is_down(race.failed + lost)
        log_weight = jnp.zeros(())
        if not _is_crude(twist):
            ratio = race.chances[inputs.move] / self._proposal(race, twist)[inputs.move]
            for (law, types), times in zip(self._types_by_law, inputs.work, strict=True):
                used = (np.arange(len(times)) < jnp.sum(lost[types])) & (~hit | self._goes_on)
                ratio *= jnp.prod(_ratios(law, times, twist["long_repairs"]), where=used)
            log_weight = jnp.log(ratio)
        empty = ~fails & jnp.all(free | race.finishing)
        return Step(Workshop(work, ticket), time, log_weight, hit, empty)


class _OnwardHRMS(GeneralHRMS):
    """The system for the long run.

    It has a bench for every component, since they go on failing when it is down.
    """

    _goes_on = True


def _count(marked: Numbers) -> Array:
    """Return how many benches of each type are marked."""
    return jnp.sum(marked, axis=1, dtype=np.int32)


def _draw_repairs(
    law: Distribution, key: Array, size: tuple[int, ...], odds: Numbers | float
) -> Array:
    """Return repair times, each drawn with these odds from far in the law's tail, if that may be heavy."""
    long = long_draws(law)
    if long is None or _is_zero(odds):
        return law.sample(key, size)
    pick, key = jax.random.split(key)
    return long.sample(key, jax.random.uniform(pick, size) * (1 + jnp.abs(odds)) >= 1)


def _ratios(law: Distribution, times: Array, odds: Numbers | float) -> Array:
    """Return the likelihood ratio of each repair time that `_draw_repairs` gave."""
    long = long_draws(law)
    if long is None:
        return jnp.ones(times.shape)
    return (1 + jnp.abs(odds)) / (1 + jnp.abs(odds) * jnp.minimum(long.density_ratio(times), 1e300))


def _is_crude(twist: dict[str, Numbers | float]) -> bool:
    return all(map(_is_zero, twist.values()))


def _is_zero(odds: Numbers | float) -> bool:
    """Return whether odds are the untraced 0 of `Crude`, which spares the work of twisting."""
    return isinstance(odds, float) and odds == 0
