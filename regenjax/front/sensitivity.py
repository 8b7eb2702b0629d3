"""`rj.sensitivity`: how the law of T responds to each of a model's rates."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from regenjax import _checks
from regenjax._display import Summary, number, progress_bar
from regenjax._extras import Rows, to_frame
from regenjax._pytree import split_floats
from regenjax.engine.stream import SENSITIVITY, key_for
from regenjax.estimators import quantities
from regenjax.estimators.evaluate import raise_if_failed
from regenjax.estimators.interval import Estimate
from regenjax.estimators.pure import exact_sample
from regenjax.estimators.reading import Method, read
from regenjax.estimators.weights import weight_warnings
from regenjax.models.base import entry_labels, named_leaves
from regenjax.models.chain import Chain
from regenjax.models.jump import JumpModel
from regenjax.models.listing import state_name
from regenjax.models.rebased import Rebased
from regenjax.models.shapes import check_shapes
from regenjax.runs.plan import make_plan
from regenjax.samplers import Crude
from regenjax.tuning.gradients import reweight

GROUPS = 32
"""Independent estimates, whose spread gives the standard errors."""
CYCLES_TOGETHER = 32_768
"""Small groups run side by side, up to this many cycles of a kind, to fill the lanes."""


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Summary):
    """Derivatives with respect to a model's parameters, with their errors.

    Attributes:
        mean, cdf, quantile: for each parameter by name, the derivative as an `Estimate`. Its shape
            is that of the times or probabilities, followed by the parameter's own.
        times, quantiles: where they were taken.
        warnings: reasons not to trust them.
    """

    mean: dict[str, Estimate]
    cdf: dict[str, Estimate]
    quantile: dict[str, Estimate]
    times: np.ndarray
    quantiles: np.ndarray
    warnings: list[str]
    _rows: Rows

    def to_frame(self) -> Any:
        """A pandas data frame, with elasticities: the per cent of change for one per cent."""
        return to_frame(self._rows)

    def _ranked(self, quantity: str = "mean", at: float | None = None) -> Rows:
        rows = [row for row in self._rows if row["quantity"] == quantity]
        rows = [
            row
            for row in rows
            if quantity == "mean" or row["at"] == (rows[0]["at"] if at is None else at)
        ]
        return sorted(rows, key=lambda row: -abs(row["elasticity"]))

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        names = ("derivative", "stderr", "elasticity", "elasticity_stderr")
        rows = [
            [row["parameter"], *(number(row[name], 3) for name in names)]
            for row in self._ranked()[:10]
        ]
        header = ["parameter", "derivative", "std. error", "elasticity", "std. error"]
        return "Sensitivity of the mean, largest elasticities first", [header, *rows], self.warnings


@functools.partial(jax.jit, static_argnames=("cycles", "max_steps"))
def _groups(
    model: Any,
    home: Any,
    sampler: Any,
    keys: Any,
    times: Any,
    levels: Any,
    cycles: int,
    max_steps: Any,
) -> Any:
    """For each key, one estimate of the mean, the cdf and the quantiles, and of their derivatives."""
    floats, rebuild = split_floats(model)
    method = Method("renewal")

    def values(floats: list[Any], key: Any) -> tuple[jax.Array, Any]:
        start = rebuild(floats).initial_state()
        records = [
            reweight(
                rebuild(floats)
                if home is None
                else Rebased(base=rebuild(floats), start=begin, home=home),
                each,
                jax.random.fold_in(key, 2 * i + j),
                cycles,
                max_steps=max_steps,
            ).cycles
            for i, begin in enumerate([start] if home is None else [home, start])
            for j, each in enumerate((Crude(), sampler))
        ]
        sample = exact_sample(*records[:2])
        if home is not None:
            sample = sample._with(opening=exact_sample(*records[2:]))
        # As a function of the hazard at a fixed time, a quantile moves by -t / slope times as much.
        located, slopes = jax.lax.map(lambda q: quantities.locate(sample, q, method), levels)
        hazards = jax.lax.map(
            lambda t: read(sample, t, method, ("hazard",)).spreads["hazard"].value,
            jnp.append(times, located),
        )
        at_times, at_levels = hazards[: len(times)], hazards[len(times) :]
        moved = located * (1 - (at_levels - jax.lax.stop_gradient(at_levels)) / slopes)
        mean = jnp.exp(method.law(sample, sample.fit()).log_mean())
        result = jnp.concatenate([mean[None], -jnp.expm1(-at_times), moved])
        return jnp.log(result), (
            result,
            sample.status(sample.fit()),
            jax.lax.stop_gradient(records[1]),
        )

    return jax.vmap(jax.jacrev(values, has_aux=True), (None, 0))(floats, keys)


def sensitivity(
    model: JumpModel,
    cycles: int = 100_000,
    seed: int = 0,
    sampler: Any = None,
    *,
    times: ArrayLike = (),
    quantiles: ArrayLike = (),
    level: float = 0.95,
    max_steps: int | None = None,
    regeneration: Any = None,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivatives of the mean, cdf and quantiles by each parameter, from likelihood ratios.

    One run gives them all, however many parameters there are. To tell the types of an `HRMS`
    apart, give its rates as lists.

    Args:
        model: a jump model. Its parameters are its fields that hold floats.
        cycles, seed, sampler, max_steps, regeneration: as in `rj.estimate`. Half the cycles are crude.
        times: where to differentiate the cdf.
        quantiles: which quantiles to differentiate.
        level: the intervals' confidence.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    cycles, seed = (
        _checks.whole("cycles", cycles, least=200 * GROUPS),
        _checks.whole("seed", seed, least=0),
    )
    times, levels = (
        np.ravel(_checks.real("times", times)),
        np.ravel(_checks.probabilities("quantiles", quantiles)),
    )
    _checks.positive("times", times, count=len(times))
    reach = -scipy.special.stdtrit(GROUPS - 1, (1 - _checks.probability("level", level)) / 2)
    with jax.enable_x64(True):
        check_shapes(model)
        if not isinstance(model, JumpModel):
            raise ValueError(
                f"{model._not_markov()}, and sensitivities need a jump model. Compare the "
                "estimates for two nearby values of a parameter."
            )
        parameters = {name: x for name, x in named_leaves(model).items() if x.dtype.kind == "f"}
        if not parameters:
            raise ValueError("Sensitivities need parameters that are floats. Write 1 as 1.0.")
        plan = make_plan(model, sampler, True, max_steps, regeneration)
        home = plan.stages[0].home if len(plan.stages) > 1 else None
        size, chosen = cycles // (2 * len(plan.stages) * GROUPS), plan.choice.sampler
        keys = jnp.stack([key_for(seed, SENSITIVITY, i) for i in range(GROUPS)])
        together = max(n for n in (1, 2, 4, 8) if n == 1 or n * size <= CYCLES_TOGETHER)
        batches = []
        with progress_bar(GROUPS, "groups", progress) as bar:
            for some in keys.reshape(-1, together):
                batch = _groups(model, home, chosen, some, times, levels, size, max_steps)
                batches.append(jax.device_get(batch))
                bar.update(together)
        slopes, (values, status, weighted) = jax.tree.map(lambda *x: np.concatenate(x), *batches)
    raise_if_failed(status)
    if not all(np.isfinite(slope).all() for slope in slopes):
        raise ValueError(
            "Too few cycles reach the target within the shortest time. Run more cycles."
        )
    found, rows = _findings(model, parameters, slopes, values, times, levels, reach)
    weights = jax.tree.map(np.ravel, weighted)
    warnings = [*plan.choice.warnings, *weight_warnings(weights, plan.choice.exact is not None)]
    return Sensitivity(**found, times=times, quantiles=levels, warnings=warnings, _rows=rows)


def _findings(
    model: JumpModel,
    parameters: dict[str, np.ndarray],
    slopes: list[np.ndarray],
    values: np.ndarray,
    times: np.ndarray,
    levels: np.ndarray,
    reach: float,
) -> tuple[dict[str, Any], Rows]:
    """Estimates by quantity and parameter, and the same as rows, from each group's log slopes."""
    questions = [("mean", np.nan), *(("cdf", t) for t in times), *(("quantile", q) for q in levels)]
    spans: dict[str, Any] = {
        "mean": 0,
        "cdf": slice(1, 1 + len(times)),
        "quantile": slice(1 + len(times), None),
    }
    found: dict[str, Any] = {name: {} for name in spans}
    rows, centre = [], values.mean(axis=0)
    for (name, parameter), slope in zip(parameters.items(), slopes, strict=True):
        relative = slope.reshape(*values.shape, -1) * (values / centre)[..., None]
        mean, stderr = relative.mean(axis=0), relative.std(axis=0, ddof=1) / np.sqrt(GROUPS)
        # An elasticity is a ratio to the estimate itself, whose error largely cancels.
        gaps = relative - mean * (values / centre)[..., None]
        log_stderr = gaps.std(axis=0, ddof=1) / np.sqrt(GROUPS)
        parts = [
            (x * centre[:, None]).reshape(-1, *parameter.shape)
            for x in (mean, stderr, mean - reach * stderr, mean + reach * stderr)
        ]
        for quantity, span in spans.items():
            found[quantity][name] = Estimate(*(part[span] for part in parts))
        rows += [
            {
                "quantity": quantity,
                "at": at,
                "parameter": label,
                "parameter_value": x,
                "derivative": mean[i, j] * centre[i],
                "stderr": stderr[i, j] * centre[i],
                "elasticity": mean[i, j] * x,
                "elasticity_stderr": log_stderr[i, j] * abs(x),
            }
            for j, (label, x) in enumerate(
                zip(_labels(model, name, parameter), parameter.ravel(), strict=True)
            )
            for i, (quantity, at) in enumerate(questions)
        ]
    return found, rows


def _labels(model: JumpModel, name: str, parameter: np.ndarray) -> list[str]:
    if isinstance(model, Chain):
        sources = np.repeat(np.arange(len(model.target)), np.diff(model.row_starts))
        return [
            f"{state_name(model, a)} to {state_name(model, b)}"
            for a, b in zip(sources, model.columns, strict=True)
        ]
    return entry_labels(name, parameter)
