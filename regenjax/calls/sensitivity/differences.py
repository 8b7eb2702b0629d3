"""The derivatives of the law by a general model's parameters, from central differences.

A barrier or a fixed time has no likelihood ratio. So each parameter is moved a little either way,
and the same random numbers are run again, which cancels most of the noise.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.basics.pytree import Node, split_floats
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
from regenjax.models.base import Parameter
from regenjax.planning.plan import Plan, make_plan

STEPS = (0.025, 0.005, 0.001)
"""In the parameter's logarithm. A shorter one is tried if a run fails, or if the answers bend."""
STENCIL = {-1: -8 / 12, 1: 8 / 12, -2: 1 / 12, 2: -1 / 12}
"""Its error is of fourth order. That of two points would show beside so little noise."""
RUNS = 13
"""Those of a model with three parameters."""
BEND = 0.05
"""The largest second difference in the logarithm of an answer. A queue near load 1 exceeds it."""


@jit()
def _group_values(crude: Cycles, weighted: Cycles, times: Array, levels: Array) -> Any:
    def one(group: Array) -> Any:
        both = (crude, weighted)
        pair = jax.tree.map(lambda x: x.reshape(GROUPS, -1)[group] if x.ndim else x, both)
        sample = exact_sample(*pair)
        return law_values(sample, times, levels), sample.status(sample.fit())

    return lax.map(one, np.arange(GROUPS))


def answers(request: Request, plan: Plan) -> tuple[np.ndarray, Cycles]:
    """Each group's answers, and the weighted cycles."""
    count = request.cycles // (2 * GROUPS) * GROUPS
    crude, weighted = (source.take(count) for source in plan.sources(request.seed, SENSITIVITY))
    values, status = _group_values.for_calls(RUNS)(crude, weighted, request.times, request.levels)
    raise_if_failed(status)
    require_hits_in_time(np.where(values > 0, values, np.nan))
    return values, weighted


def _checked(tree: Any) -> Any:
    """The same, built again by its constructors, which refuse values out of range."""
    if not isinstance(tree, Node):
        return tree
    inner = jax.tree.map(_checked, tree, is_leaf=lambda x: x is not tree and isinstance(x, Node))
    return dataclasses.replace(inner)


def _moved(model: Any, place: int, index: tuple[int, ...], value: float) -> Any:
    floats, rebuild = split_floats(model)
    leaf = np.array(floats[place])
    leaf[index] = value
    floats[place] = leaf if index else float(leaf)
    moved = _checked(rebuild(floats))
    for ours, theirs in zip(floats, split_floats(moved)[0], strict=True):
        if not np.allclose(ours, theirs, rtol=1e-5, atol=0):
            raise ValueError("The constructor changes the values that it is given.")
    return moved


def by_differences(
    plan: Plan,
    sampler: Any,
    parameters: list[Parameter],
    request: Request,
    run: Callable[[Plan], tuple[np.ndarray, Cycles]],
) -> Slopes:
    """Four more runs for each number. With no `sampler` given, each takes its own default."""

    def at_step(place: int, index: tuple[int, ...], step: float) -> np.ndarray:
        x = parameters[place].value[index]
        spread = parameters[place].spread
        logs = {}
        if not (unit := spread or x):
            raise ValueError("It is 0, which gives a step no scale.")
        for k in STENCIL:
            point = x * np.exp(k * step) if spread is None else x + k * step * spread
            moved = Survey.of(_moved(plan.choice.survey.given, place, index, point))
            logs[k] = np.log(
                run(make_plan(moved, sampler, True, plan.max_steps, plan.regeneration))[0]
            )
            if k == 1:
                bend = logs[-1] + logs[1] - 2 * np.log(values)
                if np.any(abs(bend.mean(axis=0)) > BEND + 4 * bend.std(axis=0) / GROUPS**0.5):
                    raise ValueError("The law changes too abruptly with it.")
        return np.sum([STENCIL[k] * logs[k] for k in STENCIL], axis=0) / (step * unit)

    def slope(place: int, index: tuple[int, ...]) -> np.ndarray:
        for step in STEPS[:-1]:
            with contextlib.suppress(ValueError):
                return at_step(place, index, step)
        return at_step(place, index, STEPS[-1])

    (values, weighted) = run(plan)
    faults = {}
    slopes = [np.full((*values.shape, *x.value.shape), np.nan) for x in parameters]
    for place, parameter in enumerate(parameters):
        for index, label in zip(np.ndindex(parameter.value.shape), parameter.labels, strict=True):
            try:
                slopes[place][:, :, *index] = slope(place, index)
            except ValueError as error:
                faults[label] = str(error)
            request.advance(1 / sum(x.value.size for x in parameters))
    return Slopes(values, slopes, weighted, faults)
