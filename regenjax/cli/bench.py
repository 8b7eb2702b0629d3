"""`regenjax bench`: three short jobs on whatever device JAX has, each checked against its exact value."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import regenjax as rj
from regenjax.basics.device import on_accelerator
from regenjax.runner.devices import all_devices

SIGMAS = 4.5
"""A right answer is further from the exact one, in standard errors, once in 150,000 times."""
ACCELERATOR_FACTOR = 16
"""An accelerator gets so many times the work, which should fill it. It has not been measured."""
GRADIENTS = 64
"""Independent ones, whose spread gives the standard error."""


class Answer(NamedTuple):
    value: float
    stderr: float
    done: float
    """How many of the job's units it took."""


class Job(NamedTuple):
    name: str
    unit: str
    exact: float
    run: Callable[[int], Answer]
    """Given a seed."""


class Measured(NamedTuple):
    job: Job
    answer: Answer
    first_seconds: float
    """With compilation."""
    seconds: float

    @property
    def gap(self) -> float:
        """From the exact value, in standard errors."""
        return (self.answer.value - self.job.exact) / self.answer.stderr

    @property
    def is_right(self) -> bool:
        return bool(abs(self.gap) < SIGMAS)

    def row(self) -> dict[str, str | float]:
        return {
            "job": self.job.name,
            "first call, s": round(self.first_seconds, 1),
            "again, s": round(self.seconds, 2),
            "per second": round(self.answer.done / self.seconds),
            "of": self.job.unit,
            "estimate": self.answer.value,
            "exact": self.job.exact,
            "gap, std. errors": self.gap,
            "check": "right" if self.is_right else "WRONG",
        }


def _study(factor: int) -> Job:
    """The average of many estimates of a queue's cdf at its mean."""
    model = rj.models.MM1(0.5, 1.0, 20)
    law = rj.solve(model)
    t = law.mean()
    exact = float(law.cdf(t))
    replications = 4000 * factor
    cycles = 10_000

    def run(seed: int) -> Answer:
        found = rj.study(model, replications, cycles, [t], "renewal", seed, crude_fraction=0.5)
        bias = found.cdf.interval("bias", "renewal")
        return Answer(exact + bias.value.item(), bias.stderr.item(), replications * cycles)

    return Job("study", "cycles", exact, run)


def _gradient(factor: int) -> Job:
    """That of a sampler's relative variance, by its parameter."""
    model = rj.models.HRMS([3, 3], min_up=1, failure_rate=1e-3)
    law = rj.solve(model)
    bias = 0.6
    step = 1e-5
    cycles = 50_000 * factor
    sampler_at = rj.samplers.BalancedFailureBiasing
    higher = law.relative_variance(sampler_at(bias + step))
    lower = law.relative_variance(sampler_at(bias - step))

    @jax.jit
    def slope(sampler: rj.samplers.BalancedFailureBiasing, key: jax.Array) -> jax.Array:
        return jax.grad(rj.relative_variance, 1)(model, sampler, key, cycles).bias

    def run(seed: int) -> Answer:
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(seed), GRADIENTS)
            slopes = np.array(jax.device_get([slope(sampler_at(bias), key) for key in keys]))
        return Answer(slopes.mean(), slopes.std(ddof=1) / GRADIENTS**0.5, GRADIENTS * cycles)

    return Job("gradient", "cycles", (higher - lower) / (2 * step), run)


def _splitting(factor: int) -> Job:
    """The chance that a queue overflows early."""
    model = rj.models.MM1(0.5, 1.0, 20)
    horizon = 100.0
    sampler = rj.samplers.Splitting()

    def run(seed: int) -> Answer:
        result = rj.estimate(model, 25_600 * factor, seed, sampler, horizon=horizon)
        found = result.cdf(horizon)
        return Answer(float(found.value), float(found.stderr), result.cycles)

    return Job("splitting", "ensembles", float(rj.solve(model).cdf(horizon)), run)


def _measure(job: Job, seed: int) -> Measured:
    started = time.perf_counter()
    job.run(seed + 1)
    compiled = time.perf_counter()
    answer = job.run(seed)
    return Measured(job, answer, compiled - started, time.perf_counter() - compiled)


def measure_all(seed: int) -> list[Measured]:
    """Run each job twice, and return the second run's answer with both times."""
    factor = ACCELERATOR_FACTOR if on_accelerator() else 1
    return [_measure(job(factor), seed) for job in (_study, _gradient, _splitting)]


def setting() -> str:
    """Return the devices and the versions, in words."""
    devices = all_devices()
    kind = f"{devices[0].device_kind} device(s)" if on_accelerator() else "CPU core(s)"
    return f"{len(devices)} {kind}, JAX {jax.__version__}, regenjax {rj.__version__}"
