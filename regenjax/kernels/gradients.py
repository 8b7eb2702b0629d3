"""Pure functions to differentiate with respect to a sampler's parameters, or a model's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from regenjax import estimators
from regenjax.basics import valid
from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.basics.types import PyTree
from regenjax.estimators.allocation import crude_count
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import PAIRS, raise_if_failed
from regenjax.estimators.sample import CAPPED, NO_HIT, OK
from regenjax.kernels.outcome import Outcome, record
from regenjax.kernels.simulate import checked_run, differentiable, step_cap, stepper_for
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.replay import Terms, path_sums
from regenjax.kernels.steps.scores import run_with_slopes
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.stream import Stream, open_stream
from regenjax.kernels.tables.layout import Layout, layout_of
from regenjax.kernels.tables.move_table import Listed, MoveTable
from regenjax.models.base import Model
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel
from regenjax.samplers.base import Sampler, checked_sampler
from regenjax.samplers.classic import Crude


class Reweighted(NamedTuple):
    """Cycles drawn under one sampler, as seen from another."""

    cycles: Cycles
    """The cycles, with the weights that the other sampler would have given them."""
    log_ratio: Array
    """For each, the log of its probability under the other sampler over that when drawn."""


def _terms(
    drawn: Stepper, other: Stepper, state: PyTree, first: Array, key: Array
) -> tuple[Array, Array, Array]:
    """Return three terms for the step that `drawn` takes.

    They are its log weight under `other`; the same under `other`'s sampler and `drawn`'s model; and
    its expected holding time in `other`'s model, which is 0 for a general model.
    """
    same_model = replaced(other, model=drawn.model)
    log_weight = drawn.log_weight_under(other, state, first, key)
    under_same_model = drawn.log_weight_under(same_model, state, first, key)
    if not isinstance(other.model, JumpModel):
        return log_weight, under_same_model, jnp.zeros(())
    crude_step = replaced(other, sampler=Crude()).step(state, first, key)
    return log_weight, under_same_model, crude_step.gained.expected


class _Paths(NamedTuple):
    """Cycles as they were drawn; and with derivatives, what another model and sampler make of them."""

    outcome: Outcome
    log_weight: Array
    log_ratio: Array
    expected: Array
    """The sum of each cycle's expected holding times, but for the first."""
    lead: Array | None
    """The mean of the first holding time, if that is exponential."""


def _by_steps(
    drawn_with: Sampler | None, other: Stepper, stream: Stream, max_steps: Array, cycles: int
) -> _Paths:
    """Draw and weigh the cycles in the step kernel."""
    drawn = other if drawn_with is None else replaced(other, sampler=drawn_with)
    drawn = lax.stop_gradient(drawn)
    terms = Terms(_terms, size=3, own=drawn_with is None)
    walk = Walk(drawn, stream.as_batch(), cycles, wanted=cycles, max_steps=max_steps, halt=True)
    walked = run_with_slopes(terms, walk, other)
    outcome = drawn.outcome(walked.ledger, stream, max_steps)
    sums: tuple[Array, ...]
    if terms.own:
        sums = (outcome.log_weight, outcome.log_weight, outcome.expected)
    else:
        sums = path_sums(terms, walk, other)
    log_weight, under_same_model, expected = map(jnp.add, sums, walked.slopes)
    log_ratio = outcome.log_weight - under_same_model
    return _Paths(outcome, log_weight, log_ratio, expected, other.lead())


def _on_table(
    drawn_with: Sampler | None, other: Listed, stream: Stream, max_steps: Array, cycles: int
) -> _Paths:
    """Draw and weigh the cycles on a table of the model's moves."""
    table = MoveTable(other)
    sampler = other.stepper.sampler
    proposal = table.log_proposal(sampler)
    drawn = proposal if drawn_with is None else table.log_proposal(drawn_with)
    walk = table.walk(drawn, stream, cycles, max_steps, halt=True)
    if drawn_with is None:
        outcome, log_ratio = table.run(walk, sampler, drawn)
    else:
        outcome, log_ratio = table.run(walk, drawn_with, drawn, proposal)
    slopes = table.slopes(walk, proposal, timed=True)
    log_ratio += slopes.log_proposal
    log_weight = outcome.log_weight + slopes.log_path - log_ratio
    expected = outcome.expected + slopes.expected
    return _Paths(lax.stop_gradient(outcome), log_weight, log_ratio, expected, table.lead)


@jit("cycles", "conditional")
def _reweight(
    drawn_with: Sampler | None,
    other: PyTree,
    layout: Layout | None,
    key: Array,
    max_steps: Array,
    cycles: int,
    conditional: bool,
) -> Reweighted:
    """Draw the cycles, and weigh them under the stepper `other`. Only a jump model has a `layout`."""
    stream = open_stream(key, cycles)
    if layout is None:
        paths = _by_steps(drawn_with, other, stream, max_steps, cycles)
    else:
        paths = _on_table(drawn_with, Listed(other, layout), stream, max_steps, cycles)
    outcome = paths.outcome
    log_weight = paths.log_weight
    holding = "both" if conditional else "sampled"
    seen = record(outcome, holding, other.model.time == "discrete")
    if conditional and isinstance(other.model, JumpModel):
        seen = replaced(seen, lead=paths.lead, expected_rest=paths.expected)
    elif outcome.lead is not None and outcome.lead_draw is not None and paths.lead is not None:
        faster = outcome.lead / paths.lead  # the first holding time was sampled, so it has a ratio
        log_weight += jnp.log(faster) - (faster - 1) * outcome.lead_draw
    return Reweighted(replaced(seen, log_weight=log_weight), paths.log_ratio)


def reweight(
    model: Model,
    sampler: Sampler,
    key: Array,
    cycles: int,
    *,
    drawn_with: Sampler | None = None,
    conditional: bool = True,
    max_steps: int | None = None,
) -> Reweighted:
    """Simulate cycles, hold their paths fixed, and weigh them as a function of the parameters.

    **The sampler.** The mean of any g(cycle) under `sampler` is estimated by the mean of
    `g(cycle) * exp(log_ratio)`, and so is its gradient. Leaving out the ratio gives wrong
    gradients: twice the right one for a second moment, and not 0 for a first.

    **The model.** An estimator applied to `.cycles` has the likelihood-ratio gradient with respect
    to a jump model's rates. Take the crude cycles from here too.

    Args:
        model, sampler, key, cycles, max_steps: as in `rj.simulate`.
        drawn_with: the sampler that draws the paths. By default `sampler`, at its present value.
        conditional: whether the record lets the estimators condition, as `holding="both"` does.

    Returns:
        The `cycles`, with the weights that `sampler` gives them; and for each its `log_ratio`, the
        log of its probability under `sampler` over that under `drawn_with`.
    """
    survey, sampler, cycles = checked_run(model, sampler, key, cycles)
    if drawn_with is not None:
        drawn_with = checked_sampler(survey, drawn_with)
        stepper_for(survey.given, drawn_with)  # which refuses a sampler that does not fit
    layout = layout_of(survey, cycles)
    return reweighted(
        survey.model, sampler, key, cycles, max_steps, drawn_with, conditional, layout
    )


def reweighted(
    model: JumpModel | RegenerativeModel,
    sampler: Sampler,
    key: Array,
    cycles: int,
    max_steps: int | None,
    drawn_with: Sampler | None = None,
    conditional: bool = True,
    layout: Layout | None = None,
) -> Reweighted:
    """Do what `reweight` does, for a model and samplers that have been checked.

    With a `layout`, the cycles run on a table.
    """
    other = differentiable(model, sampler)
    cycles = valid.batch_size(cycles)
    cap = step_cap(max_steps, other)
    return _reweight(drawn_with, other, layout, key, cap, cycles, conditional)


def _checked(value: Array, cycles: Cycles) -> Array:
    """Return the value, unless no cycle hit or one was capped. Then raise, or under `jit` give NaN."""
    status = jnp.select([jnp.any(cycles.capped), ~jnp.any(cycles.hit)], [CAPPED, NO_HIT], OK)
    raise_if_failed(status)
    return value * jnp.where(status == OK, 1.0, jnp.nan)  # a product, so the gradient is NaN too


def relative_weights(paths: Reweighted) -> Array:
    """Return each cycle's estimate of p over the best estimate of p, which has no gradient."""
    cycles, log_ratio = paths
    drawn = lax.stop_gradient(jnp.where(cycles.hit, cycles.log_weight + log_ratio, -jnp.inf))
    log_p = jax.nn.logsumexp(drawn) - jnp.log(len(drawn))
    return jnp.exp(jnp.where(cycles.hit, cycles.log_weight - log_p, -jnp.inf))


def sample_relative_variance(paths: Reweighted) -> Array:
    """Return `relative_variance`, unchecked.

    The weights are centred first, so that the gradient vanishes with the variance.
    """
    return jnp.mean((relative_weights(paths) - 1) ** 2 * jnp.exp(paths.log_ratio))


def relative_variance(
    model: Model,
    sampler: Sampler,
    key: Array,
    cycles: int,
    *,
    drawn_with: Sampler | None = None,
    max_steps: int | None = None,
) -> Array:
    """Return an estimate of Var(hit * weight) / p ** 2 for one cycle, where p is its chance of a hit.

    The estimate's gradient estimates that of the true value.

    It is pure, and needs 64-bit floats. With no hit or a capped cycle it raises, or under `jit`
    gives NaN. The arguments are those of `rj.reweight`.

    >>> import jax, regenjax as rj
    >>> model, sampler = rj.models.Cascade(0.01, 10), rj.samplers.BalancedFailureBiasing(0.5)
    >>> gradient = jax.grad(rj.relative_variance, 1)(model, sampler, jax.random.key(0), 100_000)
    >>> round(float(gradient.bias), 1)  # -1 / bias ** 2
    -4.0
    """
    paths = reweight(model, sampler, key, cycles, drawn_with=drawn_with, max_steps=max_steps)
    return _checked(sample_relative_variance(paths), paths.cycles)


def estimator_variance(
    model: Model,
    sampler: Sampler,
    key: Array,
    cycles: int,
    quantity: str | Callable[[Cycles, Cycles], Array] = "mean",
    at: ArrayLike | None = None,
    *,
    method: str = "renewal",
    crude_fraction: float = 0.5,
    work_normalised: bool = False,
    conditional: bool = True,
    max_steps: int | None = None,
) -> Array:
    """Return an estimator's variance over its squared value, times the number of cycles.

    It is pure, and can be differentiated by the sampler's parameters.

    Args:
        model, sampler, key, cycles, conditional, max_steps: as in `rj.reweight`. The cycles are
            shared between crude and weighted by `crude_fraction`.
        quantity: `"mean"`, `"cdf"`, `"sf"`, `"quantile"` or `"cte"`; or your own smooth function
            of the crude and the weighted cycles, giving one number.
        at: one time or probability.
        method: the estimator, as in `rj.estimators`.
        work_normalised: whether to multiply by the mean steps of a cycle, which gives the
            work-normalised relative variance (WNRV).
    """
    estimator = quantity if callable(quantity) else _named(quantity, at, method)
    share = valid.probability("crude_fraction", crude_fraction)
    valid.whole("cycles", cycles, least=4)
    survey, sampler, cycles = checked_run(model, sampler, key, cycles)
    count = crude_count(cycles, share)
    layout = layout_of(survey, cycles)
    keys = jax.random.split(key)
    draw = functools.partial(
        reweighted,
        lax.stop_gradient(survey.model),
        max_steps=max_steps,
        conditional=conditional,
        layout=layout,
    )
    crude = draw(Crude(), keys[0], count).cycles
    weighted, log_ratio = draw(sampler, keys[1], cycles - count)
    fixed = lax.stop_gradient(weighted)

    def log_value(first: Array, second: Array) -> Array:
        return jnp.log(
            estimator(replaced(crude, log_weight=first), replaced(fixed, log_weight=second))
        )

    # A cycle's influence is the derivative by its log weight, and scales with its weight.
    on_crude, on_weighted = jax.grad(log_value, (0, 1))(crude.log_weight, fixed.log_weight)
    rescaled = on_weighted * jnp.exp(weighted.log_weight - fixed.log_weight)
    spread = jnp.sum((rescaled - jnp.mean(on_weighted)) ** 2 * jnp.exp(log_ratio))
    variance = cycles * (count * jnp.var(on_crude) + spread)
    if work_normalised:
        steps = jnp.mean(weighted.steps, dtype=float)
        steps += jnp.mean((weighted.steps - steps) * jnp.exp(log_ratio))
        variance *= (jnp.sum(crude.steps) + (cycles - count) * steps) / cycles
    return _checked(variance, replaced(weighted, capped=jnp.append(weighted.capped, crude.capped)))


def _named(quantity: str, at: ArrayLike | None, method: str) -> Callable[[Cycles, Cycles], Array]:
    """Return the estimator of a named quantity, as a function of the crude and weighted cycles."""
    function = getattr(estimators, valid.choice("quantity", quantity, PAIRS))
    arguments = [] if at is None else [at]
    needs_at = quantity != "mean"
    if bool(arguments) != needs_at or any(jnp.ndim(x) != 0 for x in arguments):
        raise ValueError("Give one time or probability as `at`, for any quantity but the mean.")

    def estimator(crude: Cycles, weighted: Cycles) -> Array:
        return function(crude, weighted, *arguments, method=method).value

    return estimator
