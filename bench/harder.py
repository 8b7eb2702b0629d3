"""Problems that are not Markov chains, or that seldom or never return to their start.

They are written as a newcomer would write them from the manual. `EXACT` has their exact values,
which come from structure that the library must not rely on.
"""

import jax
import jax.numpy as jnp

import regenjax as rj
from regenjax.distributions import (
    Distribution,
    Erlang,
    Exponential,
    Gamma,
    Hyperexponential,
    Lognormal,
    Normal,
    Weibull,
)


def ratio(law, tilt, x):
    """The manual's log likelihood ratio of a tilted draw."""
    return law.cumulant(tilt) - tilt * x


class Ewma(rj.RegenerativeModel):
    """In-control run length of a one-sided EWMA chart, reflected at 0."""

    smoothing: float
    limit: float
    time = "discrete"

    def initial_state(self):
        return 0.0

    def untwisted(self):
        return 0.0

    def draw(self, z, key, sampler):
        return Normal(0.0, 1.0).tilt(sampler.parameters).sample(key)

    def step(self, z, x, sampler):
        z = jnp.maximum((1 - self.smoothing) * z + self.smoothing * x, 0.0)
        return rj.Step(
            z,
            1,
            ratio(Normal(0.0, 1.0), sampler.parameters, x),
            hit=z > self.limit,
            regenerated=z == 0,
        )


class MG2(rj.RegenerativeModel):
    """Two servers, until `level` customers are present; time 0 is an arrival to an empty system."""

    gap: Distribution
    service: Distribution
    level: int = rj.static(default=40)

    def initial_state(self):  # customers; clocks of the arrival and the two servers
        return 0, jnp.array([0.0, jnp.inf, jnp.inf])

    def untwisted(self):
        return jnp.zeros(2)

    def is_target(self, state):
        return state[0] >= self.level

    def draw(self, state, key, sampler):
        a, b = jax.random.split(key)
        return self.gap.tilt(sampler.parameters[0]).sample(a), self.service.tilt(
            sampler.parameters[1]
        ).sample(b)

    def step(self, state, inputs, sampler):
        (n, clocks), (gap, service), tilt = state, inputs, sampler.parameters
        event, dt = jnp.argmin(clocks), jnp.min(clocks)
        arrival = event == 0
        n = n + jnp.where(arrival, 1, -1)
        starts = jnp.where(arrival, n <= 2, n >= 2)
        server = jnp.where(arrival, 1 + jnp.argmax(clocks[1:]), event)
        clocks = (clocks - dt).at[event].set(jnp.where(arrival, gap, jnp.inf))
        clocks = jnp.where(starts, clocks.at[server].set(service), clocks)
        log_weight = arrival * ratio(self.gap, tilt[0], gap) + starts * ratio(
            self.service, tilt[1], service
        )
        idle = jnp.where(n == 0, clocks[0], 0.0)
        return rj.Step((n, clocks), dt + idle, log_weight, hit=n >= self.level, regenerated=n == 0)


class Fluid(rj.RegenerativeModel):
    """Overflow of a fluid buffer fed by ten exponential on-off sources (Anick, Mitra and Sondhi)."""

    on_rate: float
    off_rate: float
    capacity: float
    buffer: float

    def initial_state(self):  # sources on, and the level
        return 2, 0.0

    def untwisted(self):  # logs of the factors on the two rates
        return jnp.zeros(2)

    def rates(self, on):
        return jnp.array([(10 - on) * self.on_rate, on * self.off_rate])

    def draw(self, state, key, sampler):
        a, b = jax.random.split(key)
        rates = self.rates(state[0]) * jnp.exp(sampler.parameters)
        return Exponential(rates.sum()).sample(a), jax.random.uniform(b) < rates[0] / rates.sum()

    def step(self, state, inputs, sampler):
        (on, level), (dt, up), twist = state, inputs, sampler.parameters
        log_weight = dt * jnp.sum(self.rates(on) * jnp.expm1(twist)) - jnp.where(
            up, twist[0], twist[1]
        )
        drift = on - self.capacity
        hit = level + drift * dt >= self.buffer
        dt = jnp.where(hit, (self.buffer - level) / drift, dt)
        on, level = on + jnp.where(up, 1, -1), jnp.maximum(level + drift * dt, 0.0)
        return rj.Step((on, level), dt, log_weight, hit=hit, regenerated=(on == 2) & (level == 0))


class Inventory(rj.RegenerativeModel):
    """First stock-out of an (s, S) store with Poisson demand and lognormal lead times; time 0 is an order."""

    gap: Distribution
    mu: float
    sigma: float
    s: int = rj.static(default=90)
    S: int = rj.static(default=200)

    def initial_state(self):  # stock, and the time until delivery (inf if nothing is on order)
        return self.s, jnp.inf

    def untwisted(self):  # tilt of the gaps while an order is out; shift of the log lead time
        return jnp.zeros(2)

    def draw(self, state, key, sampler):
        a, b = jax.random.split(key)
        gap = self.gap.tilt(sampler.parameters[0] * (state[0] <= self.s)).sample(a)
        return gap, Lognormal(self.mu + sampler.parameters[1], self.sigma).sample(b)

    def step(self, state, inputs, sampler):
        (stock, due), (gap, lead), twist = state, inputs, sampler.parameters
        orders = stock == self.s
        true, used = Lognormal(self.mu, self.sigma), Lognormal(self.mu + twist[1], self.sigma)
        log_weight = (stock <= self.s) * ratio(self.gap, twist[0], gap)
        log_weight += orders * (true.log_density(lead) - used.log_density(lead))
        due = jnp.where(orders, lead, due) - gap
        stock = stock - 1 + jnp.where(due <= 0, self.S - self.s, 0)
        state = stock, jnp.where(due <= 0, jnp.inf, due)
        return rj.Step(state, gap, log_weight, hit=stock < 0, regenerated=stock == self.s)


class WearShock(rj.RegenerativeModel):
    """Weekly gamma wear and rare shocks; inspected every 4 weeks and replaced above `worn`; fails
    above `limit`.
    """

    wear: Distribution
    shock_chance: float
    damage: Distribution
    worn: float
    limit: float
    time = "discrete"

    def initial_state(self):  # week and wear
        return 0, 0.0

    def untwisted(self):  # tilt of the wear; shift of a shock's log odds; tilt of its damage
        return jnp.zeros(3)

    def chance(self, shift):
        return jax.nn.sigmoid(jax.scipy.special.logit(self.shock_chance) + shift)

    def draw(self, state, key, sampler):
        (a, b, c), twist = jax.random.split(key, 3), sampler.parameters
        shock = jax.random.uniform(b) < self.chance(twist[1])
        return self.wear.tilt(twist[0]).sample(a), shock, self.damage.tilt(twist[2]).sample(c)

    def step(self, state, inputs, sampler):
        (week, x), (wear, shock, damage), twist = state, inputs, sampler.parameters
        p, q = self.shock_chance, self.chance(twist[1])
        struck = jnp.log(p / q) + ratio(self.damage, twist[2], damage)
        log_weight = ratio(self.wear, twist[0], wear) + jnp.where(
            shock, struck, jnp.log1p(-p) - jnp.log1p(-q)
        )
        week, x = (week + 1) % 4, x + wear + shock * damage
        return rj.Step(
            (week, x), 1, log_weight, hit=x > self.limit, regenerated=(week == 0) & (x > self.worn)
        )


class SparreAndersen(rj.RegenerativeModel):
    """Ruin under a dividend barrier, with Erlang gaps and lognormal claims; time 0 is a claim at
    the barrier.
    """

    gap: Distribution
    premium: float
    barrier: float

    def initial_state(self):  # how far the surplus is below the barrier, just before a claim
        return 0.0

    def untwisted(self):  # the claims' mu and log sigma
        return jnp.zeros(2)

    def claims(self, twist):
        return Lognormal(twist[0], jnp.exp(twist[1]))

    def draw(self, state, key, sampler):
        a, b = jax.random.split(key)
        return self.claims(sampler.parameters).sample(a), self.gap.sample(b)

    def step(self, deficit, inputs, sampler):
        claim, gap = inputs
        log_weight = Lognormal(0.0, 1.0).log_density(claim) - self.claims(
            sampler.parameters
        ).log_density(claim)
        hit = deficit + claim > self.barrier
        deficit = jnp.maximum(deficit + claim - self.premium * gap, 0.0)
        return rj.Step(
            deficit, jnp.where(hit, 0.0, gap), log_weight, hit=hit, regenerated=deficit == 0
        )


class SparreAndersenShift(SparreAndersen):
    """The same insurer, with only the claims' mu open to the twist."""

    def untwisted(self):
        return 0.0

    def claims(self, twist):
        return Lognormal(twist, 1.0)


class Ageing(rj.RegenerativeModel):
    """Five new units with Weibull lifetimes and fixed repairs, until three are down. It never
    starts afresh.
    """

    life: Distribution
    repair: float

    def initial_state(
        self,
    ):  # which units are up, and their clocks: all five are installed at time 0
        return jnp.zeros(5, bool), jnp.zeros(5)

    def draw(self, state, key, sampler):
        return self.life.sample(key)

    def step(self, state, life, sampler):
        up, clocks = state
        i, dt = jnp.argmin(clocks), jnp.min(clocks)
        fails = up[i]
        up, clocks = (
            up.at[i].set(~fails),
            (clocks - dt).at[i].set(jnp.where(fails, self.repair, life)),
        )
        return rj.Step((up, clocks), dt, 0.0, hit=fails & (up.sum() <= 2), regenerated=False)


class AgeingAllUp(Ageing):
    """A misuse: the same units, by a user who calls every return to all-up a fresh start, although
    ages carry over.
    """

    def step(self, state, life, sampler):
        s = Ageing.step(self, state, life, sampler)
        return rj.Step(
            s.state, s.duration, 0.0, hit=s.hit, regenerated=s.state[0].all() & (s.duration > 0)
        )


class LossLink(rj.JumpModel):
    """A link of 120 circuits, with four narrow and four wide call classes, until a wide call would
    be blocked.
    """

    arrivals: jax.Array
    ends: jax.Array
    width: jax.Array

    def initial_state(self):
        return jnp.zeros(8, int)

    def transitions(self, calls):
        fits = calls @ self.width + self.width <= 120
        one = jnp.eye(8, dtype=int)
        return jnp.concatenate([calls + one, calls - one]), jnp.concatenate(
            [self.arrivals * fits, self.ends * calls]
        )

    def is_target(self, calls):
        return calls @ self.width > 116


class CascadingPlant(rj.JumpModel):
    """30 units of three kinds share one repairman; each failure raises the others' rates by 80%; 8
    down is fatal.
    """

    failure: jax.Array
    repair: jax.Array

    def initial_state(self):
        return jnp.zeros(30, int)

    def transitions(self, down):
        k = down.sum()
        rates = jnp.where(down, self.repair / jnp.maximum(k, 1), self.failure * 1.8**k)
        return down ^ jnp.eye(30, dtype=int), rates

    def is_target(self, down):
        return down.sum() >= 8


class Retrial(rj.JumpModel):
    """A call centre of 20 agents whose blocked callers redial, until 60 are redialling."""

    arrival: float
    redial: float

    def initial_state(self):
        return jnp.array([0, 0])

    def transitions(self, state):
        busy, orbit = state
        free = busy < 20
        following = [[busy + free, orbit + ~free], [busy - 1, orbit], [busy + 1, orbit - 1]]
        return jnp.array(following), jnp.array([self.arrival, busy, free * orbit * self.redial])

    def is_target(self, state):
        return state[1] >= 60


class Yeast(rj.JumpModel):
    """Polarisation in yeast (Daigle et al., 2011), until no G protein is whole. It drifts, and
    never returns.
    """

    def initial_state(
        self,
    ):  # free and bound receptors; whole G proteins; active and spent subunits
        return jnp.array([50, 0, 50, 0, 0])

    def transitions(self, state):
        free, bound, whole, active, spent = state
        reactions = [
            ([1, 0, 0, 0, 0], 0.0038),
            ([-1, 0, 0, 0, 0], 4e-4 * free),
            ([-1, 1, 0, 0, 0], 0.084 * free),
            ([1, -1, 0, 0, 0], 0.01 * bound),
            ([0, -1, -1, 1, 0], 0.011 * bound * whole),
            ([0, 0, 0, -1, 1], 0.1 * active),
            ([0, 0, 1, 0, -1], 1050.0 * spent * (active + spent)),
            ([0, 1, 0, 0, 0], 3.21),
        ]
        changes, rates = zip(*reactions, strict=True)
        return state[None] + jnp.array(changes), jnp.array(rates)

    def is_target(self, state):
        return state[2] <= 0


HRMS = rj.models.HRMS
PROBLEMS = {
    "ewma": Ewma(0.1, 1.2),
    "mg2": MG2(Exponential(1.0), Hyperexponential([0.9, 0.1], [1.8, 0.2])),
    "fluid": Fluid(1 / 3, 1.0, 4.5, 12.0),
    "inventory": Inventory(Exponential(5.0), 1.35, 0.3),
    "wear_shock": WearShock(Gamma(2.0, 2.0), 2e-6, Exponential(0.25), 10.0, 24.0),
    "sparre_andersen": SparreAndersen(Erlang(2, 2.0), 2.5, 100.0),
    "sparre_shift": SparreAndersenShift(Erlang(2, 2.0), 2.5, 100.0),
    "ageing": Ageing(Weibull(2.5, 1000.0), 10.0),
    "mg1_weibull": rj.models.GG1(Exponential(0.3), Weibull(0.5, 1.0), level=100),
    "rack_h2": HRMS(
        [100],
        min_up=93,
        failure_rate=1e-4,
        repair_time=Hyperexponential([0.8, 0.2], [1 / 10, 1 / 80]),
    ),
    "loss_link": LossLink(
        jnp.array([2.0, 4.0, 6.0, 8.0, 0.2, 0.4, 0.6, 0.8]),
        jnp.repeat(jnp.array([1.0, 0.3]), 4),
        jnp.repeat(jnp.array([1, 4]), 4),
    ),
    "fleet": HRMS([100] * 10, failure_rate=0.01, down={"types": list(range(10)), "min_up": 968}),
    "cascade_crew": CascadingPlant(
        jnp.repeat(jnp.array([2e-4, 5e-5, 2e-6]), 10), jnp.repeat(jnp.array([1.0, 0.3, 0.02]), 10)
    ),
    "retrial": Retrial(14.0, 0.5),
    "yeast": Yeast(),
}
MISUSE = AgeingAllUp(Weibull(2.5, 1000.0), 10.0)

EXACT = {
    "ewma": (9487617.0, {20: 5.572912e-07, 500: 5.10255e-05}),
    "mg2": (324958.7, {30: 8.470287e-07, 500: 0.001391465}),
    "fluid": (16413160.0, {10: 2.055567e-07, 200: 1.177554e-05}),
    "inventory": (35247860.0, {30: 6.256102e-07, 365: 1.023717e-05}),
    "wear_shock": (11465200.0, {13: 8.022002e-07, 520: 4.503105e-05}),
    "sparre_andersen": (284154.5, {10: 2.760777e-05, 200: 0.000684224}),
    "sparre_shift": (284154.5, {10: 2.760777e-05, 200: 0.000684224}),
    "ageing": (249824.6, {1000: 0.001980333, 8760: 0.03281633}),
    "mg1_weibull": (51231470.0, {300: 1.177399e-07, 5000: 9.026092e-05}),
    "rack_h2": (19368890000.0, {168: 1.812804e-09, 8760: 4.434021e-07}),
    "loss_link": (732797.4, {8: 4.815501e-07, 200: 0.0002579618}),
    "fleet": (13576760.0, {3: 1.334327e-08, 100: 7.097622e-06}),
    "cascade_crew": (2378472000000.0, {24: 7.526286e-13, 8760: 3.643781e-09}),
    "retrial": (811194500.0, {10: 1.468298e-10, 200: 2.273701e-07}),
    "yeast": (None, {20: 1.6725e-06}),
}
"""The mean, and the cdf at some times. A problem with no mean is asked up to its last time."""
UNAVAILABILITY = {
    "mg2": 2.609062e-05,
    "mg1_weibull": 1.602588e-06,
    "rack_h2": 1.65219e-10,
    "loss_link": 1.747566e-07,
}
UNCERTAINTY = {
    "wear_shock": 0.003,
    "sparre_andersen": 0.003,
    "sparre_shift": 0.003,
    "ageing": 0.013,
    "yeast": 0.002,
}
"""The relative error of the exact values, where it is above 1e-6."""
