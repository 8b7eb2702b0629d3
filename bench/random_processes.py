"""Generated models for splitting, each with a small Markov chain that has the same hitting time.

The simulators keep a clock for each event, and know nothing of phases. Their laws are Coxian, so
the twin chain, which keeps phases in place of clocks, is exact.
"""

import jax
import jax.numpy as jnp
import numpy as np

import regenjax as rj

PHASES = 3


def coxians(rng, means):
    """For each mean, an Erlang or a hyperexponential law: its phases' rates, and chances of going on."""
    laws = []
    for mean in means:
        if rng.random() < 0.5:
            count = rng.integers(2, PHASES + 1)
            rates, onward = np.ones(PHASES), 1.0 * (np.arange(PHASES) < count - 1)
        else:
            rates = np.array([1.0, rng.uniform(0.15, 0.5), 1.0])
            onward = np.array([rng.uniform(0.05, 0.3), 0.0, 0.0])
        reached = np.cumprod([1.0, *onward[:-1]])
        laws.append([rates * np.sum(reached / rates) / mean, onward])
    return np.array(laws)


def draw(laws, key):
    """One time from each law."""
    first, second = jax.random.split(key)
    rates, onward = laws[:, 0], laws[:, 1]
    goes_on = jax.random.uniform(second, (len(laws),)) < onward[:, 0]
    reached = jnp.stack([jnp.ones(len(laws)), goes_on, goes_on * onward[:, 1]], axis=1)
    return jnp.sum(reached * jax.random.exponential(first, rates.shape) / rates, axis=1)


def phase_moves(laws, phases, running):
    """The rates at which each clock goes to its next phase, and at which it rings."""
    clock = np.arange(len(laws))
    rate, onward = jnp.asarray(laws)[clock, :, phases].T
    return running * rate * onward, running * rate * (1 - onward)


class Line(rj.Simulator):
    """Stations in series, each with room for 30, until a weighted sum of their queues reaches a level."""

    laws: jax.Array  # of the gaps between arrivals, and of each station's services
    counted: jax.Array
    level: int

    def initial_state(self):  # the queues; and the clocks, of which the first is yet to be set
        return jnp.zeros(len(self.counted), int), jnp.full(len(self.laws), jnp.inf)

    def after(self, queues, event):
        station = np.arange(len(queues))
        return jnp.minimum(queues + (station == event) - (station == event - 1), 30)

    def step(self, state, key):
        queues, clocks = state
        running = jnp.append(True, queues > 0)
        clocks = jnp.where(running & (clocks == jnp.inf), draw(self.laws, key), clocks)
        event, time = jnp.argmin(clocks), jnp.min(clocks)
        return (self.after(queues, event), (clocks - time).at[event].set(jnp.inf)), time

    def is_target(self, state):
        return state[0] @ self.counted >= self.level


class LineChain(rj.JumpModel):
    line: Line

    def initial_state(self):
        return jnp.zeros(2 * len(self.line.counted) + 1, int)

    def transitions(self, state):
        queues, phases = jnp.split(state, [len(self.line.counted)])
        one = np.eye(len(phases), dtype=int)
        advanced = [jnp.append(queues, phases + row) for row in one]
        rung = [jnp.append(self.line.after(queues, i), phases * (1 - x)) for i, x in enumerate(one)]
        rates = phase_moves(self.line.laws, phases, jnp.append(True, queues > 0))
        return jnp.stack(advanced + rung), jnp.concatenate(rates)

    def is_target(self, state):
        return self.line.is_target((state[: len(self.line.counted)],))


class Plant(rj.Simulator):
    """Types of unit, each with one repairman, until too many of one type are down."""

    laws: jax.Array
    failure_rates: jax.Array
    fatal: jax.Array

    def initial_state(self):
        return jnp.zeros(len(self.fatal), int), jnp.full(len(self.fatal), jnp.inf)

    def step(self, state, key):
        (down, repairs), (first, second) = state, jax.random.split(key)
        repairs = jnp.where((down > 0) & (repairs == jnp.inf), draw(self.laws, first), repairs)
        failures = jax.random.exponential(second, down.shape) / self.failure_rates
        time = jnp.minimum(failures.min(), repairs.min())
        down += 1 * (failures == time) - (repairs == time)
        return (down, jnp.where(repairs == time, jnp.inf, repairs - time)), time

    def is_target(self, state):
        return jnp.any(state[0] >= self.fatal)

    def is_regeneration(self, state):
        return jnp.all(state[0] == 0)


class PlantChain(rj.JumpModel):
    plant: Plant

    def initial_state(self):
        return jnp.zeros(2 * len(self.plant.fatal), int)

    def transitions(self, state):
        (down, phases), one = jnp.split(state, 2), np.eye(len(self.plant.fatal), dtype=int)
        following = [jnp.append(down + row, phases) for row in one]
        following += [jnp.append(down, phases + row) for row in one]
        following += [jnp.append(down - row, phases * (1 - row)) for row in one]
        rates = self.plant.failure_rates, *phase_moves(self.plant.laws, phases, down > 0)
        return jnp.stack(following), jnp.concatenate(rates)

    def is_target(self, state):
        return self.plant.is_target(jnp.split(state, 2))


class Calls(rj.JumpModel):
    """Classes of call with no limit, until the circuits in use reach a level."""

    arrivals: jax.Array
    ends: jax.Array
    widths: jax.Array
    level: int

    def initial_state(self):
        return jnp.zeros(len(self.widths), int)

    def transitions(self, calls):
        one = np.eye(len(self.widths), dtype=int)
        following = jnp.concatenate([calls[None] + one, calls[None] - one])
        return following, jnp.concatenate([self.arrivals, self.ends * calls])

    def is_target(self, calls):
        return calls @ self.widths >= self.level


def random_simulator(seed):
    """A queue, a network or a repairable system; and its exact law."""
    rng = np.random.default_rng(seed)
    if seed % 3 == 2:
        times = 10 ** rng.uniform(0, 1, 3)
        rates = 10 ** rng.uniform(-2.3, -1.3, 3) / times
        plant = Plant(coxians(rng, times), rates, rng.integers(4, 7, 3))
        return plant, rj.solve(PlantChain(plant))
    stations = 1 + seed % 3
    laws = coxians(rng, [1.0, *rng.uniform(0.3, 0.6, stations)])
    counted = np.ones(stations, int) if rng.random() < 0.5 else np.eye(stations, dtype=int)[-1]
    line = Line(laws, counted, int(rng.integers(12, 24)))
    return line, rj.solve(LineChain(line))


def random_crowd(seed):
    """Ten classes of call, which lump to two. No state is revisited often."""
    rng = np.random.default_rng(seed)
    ends, widths = np.array([1.0, rng.uniform(0.3, 3)]), np.array([1, rng.integers(1, 4)])
    arrivals = rng.uniform(1, 4, (2, 5)) * ends[:, None]
    loads = arrivals.sum(axis=1) / ends
    level = int(loads @ widths + rng.uniform(5, 8) * np.sqrt(loads @ widths**2))
    model = Calls(arrivals.ravel(), np.repeat(ends, 5), np.repeat(widths, 5), level)
    return model, rj.solve(Calls(arrivals.sum(axis=1), ends, widths, level))
