"""The general models of `harder.py`, written as simulators: with no twist and no likelihood ratio."""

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
    Weibull,
)


class Ewma(rj.Simulator):
    smoothing: float
    limit: float
    time = "discrete"

    def initial_state(self):
        return 0.0

    def step(self, z, key):
        return jnp.maximum((1 - self.smoothing) * z + self.smoothing * jax.random.normal(key), 0), 1

    def is_target(self, z):
        return z > self.limit


class Servers(rj.Simulator):
    """A queue with a clock for the next arrival and for each server. Time 0 is an arrival."""

    gap: Distribution
    service: Distribution
    servers: int = rj.static()
    level: int = rj.static()

    def initial_state(self):
        return 0, jnp.full(1 + self.servers, jnp.inf).at[0].set(0.0)

    def step(self, state, key):
        (n, clocks), (first, second) = state, jax.random.split(key)
        event, time = jnp.argmin(clocks), jnp.min(clocks)
        arrival = event == 0
        n = n + jnp.where(arrival, 1, -1)
        starts = jnp.where(arrival, n <= self.servers, n >= self.servers)
        server = jnp.where(arrival, 1 + jnp.argmax(clocks[1:]), event)
        clocks = (clocks - time).at[event].set(jnp.where(arrival, self.gap.sample(first), jnp.inf))
        return (
            n,
            jnp.where(starts, clocks.at[server].set(self.service.sample(second)), clocks),
        ), time

    def is_target(self, state):
        return state[0] >= self.level


class Fluid(rj.Simulator):
    on_rate: float
    off_rate: float
    capacity: float
    buffer: float

    def initial_state(self):
        return 2, 0.0

    def step(self, state, key):
        (on, level), (first, second) = state, jax.random.split(key)
        rising, falling = (10 - on) * self.on_rate, on * self.off_rate
        time, drift = jax.random.exponential(first) / (rising + falling), on - self.capacity
        full = level + drift * time >= self.buffer
        time = jnp.where(full, (self.buffer - level) / drift, time)
        level = jnp.where(full, self.buffer, jnp.maximum(level + drift * time, 0.0))
        up = jax.random.uniform(second) < rising / (rising + falling)
        return (on + jnp.where(up, 1, -1), level), time

    def is_target(self, state):
        return state[1] >= self.buffer


class Inventory(rj.Simulator):
    demand_rate: float
    lead: Distribution
    reorder: int = rj.static(default=90)
    full: int = rj.static(default=200)

    def initial_state(self):
        return self.reorder, jnp.inf

    def step(self, state, key):
        (stock, due), (first, second) = state, jax.random.split(key)
        gap = jax.random.exponential(first) / self.demand_rate
        due = jnp.where(stock == self.reorder, self.lead.sample(second), due) - gap
        stock = stock - 1 + jnp.where(due <= 0, self.full - self.reorder, 0)
        return (stock, jnp.where(due <= 0, jnp.inf, due)), gap

    def is_target(self, state):
        return state[0] < 0


class GuidedInventory(Inventory):
    def importance(self, state):
        """Minus the stock that is expected at the next delivery."""
        stock, due = state
        return self.demand_rate * jnp.where(due < jnp.inf, due, 0.0) - stock


class WearShock(rj.Simulator):
    wear: Distribution
    shock_chance: float
    damage: Distribution
    worn: float
    limit: float
    time = "discrete"

    def initial_state(self):
        return 0, 0.0

    def step(self, state, key):
        (week, wear), keys = state, jax.random.split(key, 3)
        wear = jnp.where((week == 0) & (wear > self.worn), 0.0, wear)
        shock = jax.random.bernoulli(keys[0], self.shock_chance)
        wear += self.wear.sample(keys[1]) + shock * self.damage.sample(keys[2])
        return ((week + 1) % 4, wear), 1

    def is_target(self, state):
        return state[1] > self.limit


class Insurer(rj.Simulator):
    """A state is how far the surplus is below the barrier, just after a claim; -1 before the first."""

    gap: Distribution
    premium: float
    barrier: float

    def initial_state(self):
        return -1.0

    def step(self, deficit, key):
        first, second = jax.random.split(key)
        gap = jnp.where(deficit < 0, 0.0, self.gap.sample(first))
        return jnp.maximum(deficit - self.premium * gap, 0.0) + jax.random.lognormal(second), gap

    def is_target(self, deficit):
        return deficit > self.barrier


class Ageing(rj.Simulator):
    life: Distribution
    repair: float

    def initial_state(self):
        return jnp.zeros(5, bool), jnp.zeros(5)

    def step(self, state, key):
        up, clocks = state
        unit, time = jnp.argmin(clocks), jnp.min(clocks)
        clocks = (
            (clocks - time).at[unit].set(jnp.where(up[unit], self.repair, self.life.sample(key)))
        )
        return (up.at[unit].set(~up[unit]), clocks), time

    def is_target(self, state):
        up, clocks = state
        return jnp.sum(~up & (clocks > 0)) >= 3


class Rack(rj.Simulator):
    """100 units, each with a repairman, until 8 are down. It has a clock for each repair."""

    failure_rate: float
    repair: Distribution

    def initial_state(self):
        return jnp.full(8, jnp.inf)

    def step(self, clocks, key):
        first, second = jax.random.split(key)
        working = 100 - jnp.sum(clocks < jnp.inf)
        failure = jax.random.exponential(first) / (working * self.failure_rate)
        time = jnp.minimum(failure, clocks.min())
        broken = (clocks - time).at[jnp.argmax(clocks)].set(self.repair.sample(second))
        mended = (clocks - time).at[jnp.argmin(clocks)].set(jnp.inf)
        return jnp.where(failure < clocks.min(), broken, mended), time

    def is_target(self, clocks):
        return jnp.sum(clocks < jnp.inf) >= 8


SIMULATORS = {
    "ewma": Ewma(0.1, 1.2),
    "mg2": Servers(Exponential(1.0), Hyperexponential([0.9, 0.1], [1.8, 0.2]), 2, 40),
    "fluid": Fluid(1 / 3, 1.0, 4.5, 12.0),
    "inventory": GuidedInventory(5.0, Lognormal(1.35, 0.3)),
    "wear_shock": WearShock(Gamma(2.0, 2.0), 2e-6, Exponential(0.25), 10.0, 24.0),
    "sparre_andersen": Insurer(Erlang(2, 2.0), 2.5, 100.0),
    "ageing": Ageing(Weibull(2.5, 1000.0), 10.0),
    "mg1_weibull": Servers(Exponential(0.3), Weibull(0.5, 1.0), 1, 100),
    "rack_h2": Rack(1e-4, Hyperexponential([0.8, 0.2], [1 / 10, 1 / 80])),
}
