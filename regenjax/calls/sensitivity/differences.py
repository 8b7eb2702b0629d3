"""The derivatives of the law by a general model's parameters, from central differences.

A barrier or a fixed time has no likelihood ratio. So each parameter is moved a little either way,
and the same random numbers are run again, which cancels most of the noise.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.basics.pytree import Node, split_floats
from regenjax.basics.types import PyTree
from regenjax.calls.sensitivity.slopes import (
    GROUPS,
    Request,
    Slopes,
    law_values,
    require_hits_in_time,
)
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import raise_if_failed
from regenjax.estimators.sample import exact_sample
from regenjax.kernels.stream import SENSITIVITY
from regenjax.models.base import Model, Parameter
from regenjax.planning.plan import Plan, make_plan
from regenjax.planning.problem import Problem
from regenjax.samplers import Sampler

STEPS = (0.025, 0.005, 0.001)
"""In the parameter's logarithm. A shorter one is tried if a run fails, or if the answers bend."""
STENCIL = {-1: -8 / 12, 1: 8 / 12, -2: 1 / 12, 2: -1 / 12}
"""Its error is of fourth order. That of two points would show beside so little noise."""
RUNS = 13
"""The runs of a model with three parameters, by which it is judged whether compiling pays."""
BEND = 0.05
"""The largest second difference in the logarithm of an answer. A queue near load 1 exceeds it."""


class Answers(NamedTuple):
    """Of one run."""

    values: np.ndarray
    """By group and question."""
    weighted: Cycles


@jit()
def _group_values(
    crude: Cycles, weighted: Cycles, times: Array, levels: Array
) -> tuple[Array, Array]:
    def one(group: Array) -> tuple[Array, Array]:
        both = (crude, weighted)
        pair = jax.tree.map(lambda x: x.reshape(GROUPS, -1)[group] if x.ndim else x, both)
        sample = exact_sample(*pair)
        return law_values(sample, times, levels), sample.status(sample.fit())

    return lax.map(one, np.arange(GROUPS))


def half_of(request: Request) -> int:
    """Return the cycles of each of the two strata, in whole groups."""
    return request.cycles // (2 * GROUPS) * GROUPS


def law_answers(request: Request, plan: Plan) -> Answers:
    """Run the plan, for each group's answers about the hitting time."""
    sources = plan.runner(request.seed, SENSITIVITY).sources
    crude = sources.misses.take(half_of(request))
    weighted = sources.hits.take(half_of(request))
    values, status = _group_values.for_calls(RUNS)(crude, weighted, request.times, request.levels)
    raise_if_failed(status)
    require_hits_in_time(np.where(values > 0, values, np.nan))
    return Answers(np.asarray(values), weighted)


def _checked(tree: PyTree) -> PyTree:
    """Return the same, built again by its constructors, which refuse values out of range."""
    if not isinstance(tree, Node):
        return tree
    inner = jax.tree.map(_checked, tree, is_leaf=lambda x: x is not tree and isinstance(x, Node))
    return dataclasses.replace(inner)


class _Number(NamedTuple):
    """One number among a model's parameters."""

    parameter: Parameter
    place: int
    """The parameter's, among the model's floats."""
    position: tuple[int, ...]
    """The number's, within the parameter."""

    @property
    def unit(self) -> float:
        """How far a step of 1 moves it, to first order."""
        return self.parameter.spread or self.parameter.value[self.position]

    def moved(self, model: Model, step: float) -> Model:
        """Return the model with this number a step away."""
        value = self.parameter.value[self.position]
        spread = self.parameter.spread
        floats, rebuild = split_floats(model)
        leaf = np.array(floats[self.place])
        leaf[self.position] = value * np.exp(step) if spread is None else value + step * spread
        floats[self.place] = leaf if self.position else float(leaf)
        moved = _checked(rebuild(floats))
        kept, _ = split_floats(moved)
        for ours, theirs in zip(floats, kept, strict=True):
            if not np.allclose(ours, theirs, rtol=1e-5, atol=0):
                raise ValueError("The constructor changes the values that it is given.")
        return moved


def _require_straight(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> None:
    bend = before + after - 2 * here
    if np.any(abs(bend.mean(axis=0)) > BEND + 4 * bend.std(axis=0) / GROUPS**0.5):
        raise ValueError("The law changes too abruptly with it.")


def by_differences(
    plan: Plan,
    sampler: Sampler | None,
    parameters: list[Parameter],
    request: Request,
    run: Callable[[Request, Plan], Answers],
) -> Slopes:
    """Make four more runs for each number. With no `sampler` given, each takes its own default."""
    here = run(request, plan)

    def log_answers(number: _Number, step: float) -> np.ndarray:
        survey = Survey.of(number.moved(plan.choice.survey.given, step))
        problem = Problem.of(survey, plan.regeneration, plan.max_steps)
        return np.log(run(request, make_plan(problem, sampler, conditional=True)).values)

    def slope_at(number: _Number, step: float) -> np.ndarray:
        if not number.unit:
            raise ValueError("It is 0, which gives a step no scale.")
        logs = {k: log_answers(number, k * step) for k in (-1, 1)}
        _require_straight(logs[-1], np.log(here.values), logs[1])
        logs |= {k: log_answers(number, k * step) for k in (-2, 2)}
        return np.sum([STENCIL[k] * logs[k] for k in STENCIL], axis=0) / (step * number.unit)

    def slope(number: _Number) -> np.ndarray:
        for step in STEPS[:-1]:
            with contextlib.suppress(ValueError):
                return slope_at(number, step)
        return slope_at(number, STEPS[-1])

    faults = {}
    count = sum(parameter.value.size for parameter in parameters)
    slopes = [np.full((*here.values.shape, *x.value.shape), np.nan) for x in parameters]
    for place, parameter in enumerate(parameters):
        positions = np.ndindex(parameter.value.shape)
        for position, label in zip(positions, parameter.labels, strict=True):
            try:
                slopes[place][:, :, *position] = slope(_Number(parameter, place, position))
            except ValueError as error:
                faults[label] = str(error)
            request.advance(1 / count)
    return Slopes(here.values, slopes, here.weighted, faults)
