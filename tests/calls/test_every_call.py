"""Every front call, on every kind of model, start and stop, against matrix formulas for one queue.

A cell either agrees with the exact value, or is refused for a reason in the mathematics.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm, null_space
from support import SIGMAS, assert_close, assert_mean, assert_near

import regenjax as rj

UP, LEVEL, CAPACITY = 0.4, 5, 7
RISKY, LOSS, LOST = 2, 0.3, CAPACITY + 1
"""If runs may be lost, they go from the first of these to the last, at the rate between them."""
STARTS = {"empty": {0: 1.0}, "elsewhere": {3: 1.0}, "random": {0: 0.6, 3: 0.3, LEVEL: 0.1}}
TIME = 40.0


def generator(up, loss):
    rates = np.diag([up] * CAPACITY + [0.0], 1) + np.diag([1.0] * CAPACITY + [0.0], -1)
    rates[RISKY, LOST] = loss
    return rates - np.diag(rates.sum(axis=1))


class Exact(NamedTuple):
    chances: dict
    loss: float
    up: float = UP

    def _before_the_target(self):
        rates = generator(self.up, self.loss)
        start = np.array([self.chances.get(state, 0.0) for state in range(LEVEL)])
        inner = rates[:LEVEL, :LEVEL]
        return start, inner, np.linalg.solve(-inner, rates[:LEVEL, LEVEL])

    def cdf(self, t):
        start, inner, reach = self._before_the_target()
        return self.chances.get(LEVEL, 0.0) + start @ (reach - expm(inner * t) @ reach)

    def mean(self):
        """Of the runs that reach the target."""
        start, inner, reach = self._before_the_target()
        return start @ np.linalg.solve(-inner, reach) / (self.chances.get(LEVEL, 0) + start @ reach)

    def unavailability(self):
        shares = null_space(generator(self.up, 0.0)[:LOST, :LOST].T)[:, 0]
        return shares[LEVEL:].sum() / shares.sum()

    def chance_of_a_hit_before_emptying(self):
        (start,) = self.chances
        ratio = 1 / self.up
        first = max(start, 1)
        return (ratio**first - 1) / (ratio**LEVEL - 1)

    def slope(self, answer):
        higher, lower = (answer(self._replace(up=self.up + step)) for step in (1e-6, -1e-6))
        return (higher - lower) / 2e-6


class Counted(rj.JumpModel):
    """The queue, and a count of the arrivals since it was empty, so that its states never end."""

    up: float
    start: int = rj.static()

    def initial_state(self):
        return jnp.array([self.start, 0])

    def regeneration_state(self):
        return jnp.array([0, 0])

    def transitions(self, state):
        n, arrivals = state
        following = jnp.array([[n + 1, arrivals + 1], [n - 1, arrivals * (n > 1)], [LOST, 0]])
        rates = [self.up * (n < CAPACITY), (n > 0) & (n < LOST), self.loss_from(n)]
        return following, jnp.array(rates, float)

    def loss_from(self, n):
        return 0.0

    def is_target(self, state):
        return (state[0] >= LEVEL) & (state[0] < LOST)


class CountedWithLosses(Counted):
    def loss_from(self, n):
        return LOSS * (n == RISKY)

    def is_avoided(self, state):
        return state[0] == LOST


def chance_of_arrival(n, up):
    arrival = up * (n < CAPACITY)
    return arrival / (arrival + (n > 0))


def one_move(n, up, arrives, wait):
    """The next length of the queue, and the time until then, given a standard exponential draw."""
    return n + jnp.where(arrives, 1, -1), wait / (up * (n < CAPACITY) + (n > 0))


class General(rj.RegenerativeModel):
    """Its twist is added to the log odds of an arrival."""

    up: float

    def initial_state(self):
        return 0

    def untwisted(self):
        return 0.0

    def _twisted(self, n, sampler):
        """The chance of an arrival, and the twist's normalising constant."""
        chance = chance_of_arrival(n, self.up)
        raised = chance * jnp.exp(sampler.parameters)
        return raised / (raised + 1 - chance), raised + 1 - chance

    def draw(self, n, key, sampler):
        first, second = jax.random.split(key)
        chance, _ = self._twisted(n, sampler)
        return jax.random.uniform(first) < chance, jax.random.exponential(second)

    def step(self, n, inputs, sampler):
        arrives, wait = inputs
        following, duration = one_move(n, self.up, arrives, wait)
        log_weight = jnp.log(self._twisted(n, sampler)[1]) - arrives * sampler.parameters
        return rj.Step(following, duration, log_weight, following >= LEVEL, following == 0)

    def is_target(self, n):
        return n >= LEVEL


class Simulated(rj.Simulator):
    up: float
    start: int = rj.static()

    def initial_state(self):
        return self.start

    def step(self, n, key):
        first, second = jax.random.split(key)
        arrives = jax.random.uniform(first) < chance_of_arrival(n, self.up)
        return one_move(n, self.up, arrives, jax.random.exponential(second))

    def is_target(self, n):
        return n >= LEVEL


class Regenerating(Simulated):
    def is_regeneration(self, n):
        return n == 0


class RandomlyStarted(Simulated):
    def draw_start(self, key):
        return jnp.where(jax.random.uniform(key) < 2 / 3, 0, 3)


class Case(NamedTuple):
    kind: str
    start: str
    stop: str

    @property
    def exact(self):
        chances = STARTS[self.start]
        if self.kind == "simulator" and self.start == "random":
            chances = {0: 2 / 3, 3: 1 / 3}  # its target is tested only after a step
        return Exact(chances, LOSS * (self.stop == "avoided"))

    @property
    def model(self):
        chances = STARTS[self.start]
        first = next(iter(chances))
        if self.kind == "chain":
            start = chances if self.start == "random" else first
            rates = generator(UP, self.exact.loss)
            target = range(LEVEL, LOST)
            if self.stop == "avoided":
                return rj.models.Chain.from_rates(rates, target, start, avoid=[LOST])
            return rj.models.Chain.from_rates(rates[:LOST, :LOST], target, start)
        if self.kind == "unlisted":
            return (CountedWithLosses if self.stop == "avoided" else Counted)(UP, first)
        if self.kind == "general":
            return General(UP)
        kinds = {"empty": Regenerating, "elsewhere": Simulated, "random": RandomlyStarted}
        return kinds[self.start](UP, first)

    @property
    def options(self):
        """A chain would regenerate in its own start."""
        return {"regeneration": 0} if self[:2] == ("chain", "elsewhere") else {}

    @property
    def horizon(self):
        return TIME if self.stop == "horizon" else None


CASES = [
    *itertools.product(["chain"], STARTS, ["target", "avoided"]),
    *itertools.product(["unlisted"], ["empty", "elsewhere"], ["target", "avoided"]),
    ("general", "empty", "target"),
    *itertools.product(["simulator"], STARTS, ["target"]),
    *itertools.product(["chain", "unlisted", "general", "simulator"], ["empty"], ["horizon"]),
]
"""The starts and stops that each protocol can express."""


def estimate(case):
    result = rj.estimate(case.model, horizon=case.horizon, **case.options)
    assert_near(result.cdf(TIME), case.exact.cdf(TIME), 0.05)
    if not case.horizon:
        assert_near(result.mean(given_reached=True), case.exact.mean(), 0.04)
    assert not result.warnings


def solve(case):
    law = rj.solve(case.model)
    assert_close(law.cdf(TIME), case.exact.cdf(TIME), 1e-8)
    assert_close(law.mean(given_reached=True), case.exact.mean(), 1e-8)


def long_run(case):
    found = rj.long_run(case.model, **case.options)
    assert_near(found.unavailability(), case.exact.unavailability(), 0.04)
    assert not found.warnings


def assert_unbiased(scores, method, precision):
    bias = scores.interval("bias", method)
    assert np.all(abs(bias.value) < SIGMAS * bias.stderr)
    assert np.all(bias.stderr < precision * scores.truth)


def study(case):
    exact = case.exact
    truth = {"cdf": [exact.cdf(TIME)], "mean": exact.mean()}
    has_long_run = case.stop == "target"
    if has_long_run:
        truth["unavailability"] = exact.unavailability()
    found = rj.study(
        case.model,
        replications=16,
        cycles=10_000 if case.kind != "simulator" or case.start == "empty" else 1000,
        times=[TIME],
        methods=["renewal"],
        truth=truth,
        unavailability=has_long_run,
        horizon=case.horizon,
        **case.options,
    )
    # This one cell runs crude cycles, whose 150 or so times in the target look heavy in the tail.
    doubts = ["uneven_weights"] if case == ("simulator", "empty", "target") else []
    assert [warning.kind for warning in found.warnings] == doubts
    assert_unbiased(found.cdf, "renewal", 0.03)
    if not case.horizon:
        assert_unbiased(found.mean, "renewal", 0.03)
    if has_long_run:
        assert_unbiased(found.unavailability, "ratio", 0.04)


def sensitivity(case):
    model = case.model
    found = rj.sensitivity(model, 200_000, times=[TIME], **case.options)
    answers = {"mean": Exact.mean, "cdf": functools.partial(Exact.cdf, t=TIME)}
    for quantity, answer in answers.items():
        slopes = getattr(found, quantity)
        if case.kind != "chain":
            assert_near(slopes["up"], case.exact.slope(answer), 0.1)
            continue
        # The slope by the rate of arrival is the sum of those by each arrival's own rate.
        arrivals = np.isclose(model.rates, UP)
        value, stderr = (
            x[..., arrivals].sum() for x in (slopes["rates"].value, slopes["rates"].stderr)
        )
        assert abs(value - case.exact.slope(answer)) < SIGMAS * stderr
        assert stderr < 0.05 * abs(value)


def tune(case):
    tuning = rj.tune(case.model, steps=200, **case.options)
    result = rj.estimate(case.model, 40_000, sampler=tuning.sampler, **case.options)
    assert_near(result.mean(given_reached=True), case.exact.mean(), 0.05)


def simulate(case):
    with jax.enable_x64(True):
        cycles = rj.simulate(case.model, rj.samplers.Crude(), jax.random.key(0), 200_000)
    if case[:2] == ("chain", "elsewhere"):  # it regenerates in its start, so go by its mean
        with jax.enable_x64(True):
            assert_near(rj.estimators.mean(cycles, cycles, method="classical"), case.exact.mean())
    else:
        assert_mean(cycles.hit, case.exact.chance_of_a_hit_before_emptying())


CALLS = [estimate, solve, long_run, study, sensitivity, tune, simulate]


def refusal(call, case):
    """Words of the error, if the mathematics has no answer."""
    has_no_cycles = case.kind == "simulator" and case.start != "empty"
    reasons = {
        "too many states": call is solve and case.kind == "unlisted",
        "Markov|simulator": call is solve and case.kind in ("general", "simulator"),
        "has no long run": call is long_run and case.stop == "avoided",
        "need a likelihood ratio": call is sensitivity and case.kind == "simulator",
        "no sampler to tune": call is tune and case.kind == "simulator",
        "works on cycles": call is simulate and has_no_cycles,
        "has one start": call is simulate and (case.start == "random" or case.stop == "avoided"),
    }
    return next((words for words, applies in reasons.items() if applies), None)


IN_CI = {
    *itertools.product([estimate, solve, simulate], CASES),
    *itertools.product([long_run], [("chain", "random", "target"), ("general", "empty", "target")]),
    *itertools.product([study, sensitivity, tune], [("chain", "random", "avoided")]),
    (study, ("chain", "random", "target")),
    (study, ("general", "empty", "target")),
}
"""The other cells that simulate take some minutes together, mostly in compiling."""


def cell(call, case):
    is_cheap = (call, case) in IN_CI or refusal(call, Case(*case))
    marks = [] if is_cheap else [pytest.mark.largest]
    return pytest.param(call, Case(*case), marks=marks, id="-".join([call.__name__, *case]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "case"),
    [
        cell(call, case)
        for case, call in itertools.product(CASES, CALLS)
        if case[2] != "horizon" or call in (estimate, study)  # the others take no horizon
    ],
)
def test_it_agrees_with_the_exact_value_or_says_why_there_is_none(call, case):
    words = refusal(call, case)
    if words is None:
        call(case)
    else:
        with pytest.raises(ValueError, match=words):
            call(case)
