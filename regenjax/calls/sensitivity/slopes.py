"""The derivatives of the law by a jump model's parameters, from likelihood ratios."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced, split_floats
from regenjax.estimators import quantities
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import raise_if_failed
from regenjax.estimators.reading import Method, read
from regenjax.estimators.sample import Sample, exact_sample
from regenjax.kernels.gradients import reweighted
from regenjax.kernels.stream import SENSITIVITY, keys_for
from regenjax.kernels.tables.layout import Layout, layout_of
from regenjax.models.views import Rebased
from regenjax.planning.plan import Plan

GROUPS = 32
"""Independent estimates, whose spread gives the standard errors."""
CYCLES_TOGETHER = 16_384
CYCLES_ON_TABLES = 65_536
"""Small groups run side by side, up to this many cycles of a kind, to fill the lanes."""


class Request(NamedTuple):
    """What to differentiate, and from how many cycles."""

    times: np.ndarray
    levels: np.ndarray
    cycles: int
    seed: int
    advance: Callable[[float], Any]
    """Takes each share of the work as it is done."""


class Slopes(NamedTuple):
    """By group, and then by question: the mean, the cdf at each time, and each quantile."""

    values: np.ndarray
    of_logs: list[np.ndarray]
    """For each parameter, whose own shape comes last."""
    weighted: Cycles
    faults: dict[str, str]
    """By parameter, why it has none."""

    def followed_by(self, other: "Slopes") -> "Slopes":
        """With the other's questions last."""
        values, of_logs = jax.tree.map(lambda *x: np.concatenate(x, axis=1), self[:2], other[:2])
        return Slopes(values, of_logs, self.weighted, other.faults | self.faults)


def law_values(sample: Sample, times: Array, levels: Array) -> Array:
    """The answer to each question, with its gradient."""
    method = Method("renewal")
    values = [jnp.exp(method.law(sample, sample.fit()).log_mean())[None]]
    # A map over nothing is traced all the same, which takes seconds.
    located = levels
    slopes = levels
    if len(levels):
        located, slopes = lax.map(lambda q: quantities.locate(sample, q, method), levels)
    if len(times) + len(levels):
        hazards = lax.map(
            lambda t: read(sample, t, method, ("hazard",)).spreads["hazard"].value,
            jnp.append(times, located),
        )
        at_times = hazards[: len(times)]
        at_levels = hazards[len(times) :]
        # As a function of the hazard at a fixed time, a quantile moves by -t / slope times as much.
        moved = located * (1 - (at_levels - lax.stop_gradient(at_levels)) / slopes)
        values += [-jnp.expm1(-at_times), moved]
    return jnp.concatenate(values)


def require_hits_in_time(log_values: Any) -> None:
    """Refuse a group whose cdf is 0, since its logarithm has no slope."""
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(log_values)):
        raise ValueError(
            "Too few cycles reach the target within the shortest time. Run more cycles."
        )


@jit("cycles", "max_steps")
def _groups(
    model: Any,
    regeneration: Any,
    samplers: Any,
    layouts: list[Layout | None],
    keys: Array,
    at: Any,
    cycles: int,
    max_steps: Any,
) -> Any:
    floats, rebuild = split_floats(model)

    def log_values(floats: list[Any], key: Array) -> tuple[Array, Any]:
        own = rebuild(floats)
        stages = [own]
        if regeneration is not None:
            starts = (regeneration, own.initial_state())
            stages = [Rebased(own, begin, regeneration) for begin in starts]
        records = [
            reweighted(
                stage,
                each,
                jax.random.fold_in(key, 2 * i + j),
                cycles,
                max_steps,
                layout=layouts[i],
            ).cycles
            for i, stage in enumerate(stages)
            for j, each in enumerate(samplers)
        ]
        sample = exact_sample(*records[:2])
        if regeneration is not None:
            sample = replaced(sample, opening=exact_sample(*records[2:]))
        values = law_values(sample, *at)
        return jnp.log(values), (values, sample.status(sample.fit()), lax.stop_gradient(records[1]))

    return jax.vmap(jax.jacrev(log_values, has_aux=True), (None, 0))(floats, keys)


def by_likelihood_ratios(plan: Plan, request: Request) -> Slopes:
    """One run gives them all, however many parameters there are."""
    model = plan.choice.survey.whole.model if plan.opens else plan.stages[0].model
    size = request.cycles // (2 * len(plan.stages) * GROUPS)
    layouts = [layout_of(stage, size) for stage in plan.stages]
    fixed = (model, plan.regeneration, plan.samplers, layouts)
    at = request[:2]
    most = CYCLES_ON_TABLES if all(layouts) else CYCLES_TOGETHER
    together = max(n for n in (1, 2, 4, 8, 16, 32) if n == 1 or n * size <= most)
    run = _groups.for_calls(GROUPS // together)
    batches = []
    for first in range(0, GROUPS, together):
        paths = [(request.seed, SENSITIVITY, i) for i in range(first, first + together)]
        batches.append(run(*fixed, keys_for(paths), at, size, plan.least_cap))
        request.advance(together / GROUPS)
    slopes, (values, status, weighted) = jax.tree.map(lambda *x: np.concatenate(x), *batches)
    raise_if_failed(status)
    require_hits_in_time(slopes)
    return Slopes(values, slopes, jax.tree.map(np.ravel, weighted), {})
