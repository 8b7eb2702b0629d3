"""Reading a law off a sample: its mean, hazard and overshoot, each with its variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics import valid
from regenjax.basics.programs import Jitted
from regenjax.estimators import closed_form
from regenjax.estimators.delta import Spread, delta_method
from regenjax.estimators.lattice import LatticeRenewal
from regenjax.estimators.law import Law
from regenjax.estimators.renewal import FAR_TAIL, TERMS, Renewal
from regenjax.estimators.sample import (
    OK,
    TOO_COARSE,
    Fit,
    Sample,
    from_start,
    unseen,
    unseen_in_the_tail,
)

LAWS: dict[str, type[Law]] = {
    "renewal": Renewal,
    "exponential": closed_form.Exponential,
    "convolution": closed_form.Convolution,
    "corrected": closed_form.Corrected,
    "corrected_root": closed_form.CorrectedRoot,
    "gamma": closed_form.Gamma,
}
MEANS = {"classical": "exponential", "split": "convolution"}
"""The two estimators of Nakayama and Tuffin (2019) are the means of two of the laws."""
NEEDS_START = (
    "The {} estimator assumes that the process starts in its regeneration state, and this one "
    'does not. Use method="renewal", or pass the start as regeneration=.'
)


class Method(NamedTuple):
    """A law, and how precisely to compute it."""

    name: str
    terms: int = TERMS
    tail: bool = True
    """Whether the far tails matter; see `Law.at`."""
    shared: bool = False
    """Whether a batch of samples has its points and its times in common; see `Measure.transform`."""
    tolerance: float | None = None
    """For a sample on a grid: the relative error from that above which a reading is `TOO_COARSE`."""

    def law(self, sample: Sample, fit: Fit, nudge: Any = 0.0) -> Law:
        kind = LAWS[MEANS.get(self.name, self.name)]
        if issubclass(kind, closed_form.ClosedForm):
            return kind(fit, nudge)
        if kind is not Renewal:
            return kind(fit)
        return (LatticeRenewal if sample.crude.discrete else Renewal)(fit, self.terms, self.shared)


class Reading(NamedTuple):
    """What a method says at one time."""

    spreads: dict[str, Spread]
    unseen: Any
    """A relative variance to add to each; see `sample.unseen`."""
    least_error: Any
    """The hazard's numerical error, which its standard error is not allowed below."""
    short_hit: Any
    """How far one more hit, shorter than any seen, would move the hazard."""
    long_cycle: Any
    """The same for cycles longer than any seen; see `sample.unseen_in_the_tail`."""
    span: Any
    """The period of the law's steps, or None if it is continuous."""
    status: Any


def read(sample: Sample, t: Array, method: Method, statistics: tuple[str, ...]) -> Reading:
    """The wanted `statistics` at time t. The overshoot's variance is that for a fixed level q."""
    timed = statistics != ("mean",)
    shaped = method.name.startswith("corrected") or (timed and method.name != "exponential")
    if shaped and not sample.crude.sampled:
        raise ValueError(
            f"The {method.name} estimator needs sampled holding times. Simulate with "
            'holding="sampled" or "both", or use method="exponential".'
        )

    if timed and sample.opening and method.name not in ("renewal", "exponential"):
        raise ValueError(NEEDS_START.format(method.name))

    def statistic(fit: Fit, nudge: Any) -> tuple[Array, Any]:
        law = method.law(sample, fit, nudge)
        values = {"mean": jnp.exp(law.log_mean()) * from_start(sample, fit, jnp.zeros(()))[2]}
        extra: Any = (0.0, 0.0, 1.0)
        if timed:
            hazard, overshoot, error = law.at(t, method.tail)
            excess = overshoot * jnp.exp(lax.stop_gradient(hazard) - hazard)
            whole, slope, _ = from_start(sample, fit, hazard)
            values = values | {"hazard": whole, "overshoot": excess}
            extra = (error, hazard, slope)
        return jnp.stack([values[name] for name in statistics]), lax.stop_gradient((*extra, fit))

    kind = LAWS[MEANS.get(method.name, method.name)]
    parameters = None
    if issubclass(kind, closed_form.ClosedForm) and "mean" not in statistics:
        parameters = kind.parameters_of
    binned = method.tolerance is not None
    spreads, (error, hazard, slope, fit) = delta_method(statistic, sample, parameters, binned)
    law = method.law(sample, fit)
    short_hit: Any = 0.0
    if timed and law.from_hit_lengths:
        when = lax.stop_gradient(t)
        chance = jnp.minimum(fit.hit.rest_mean / when, 1) * jnp.minimum(when / fit.hit.lead_mean, 1)
        short_hit = fit.p * chance * sample.short_weight / jnp.maximum(sample.weighted.hits, 1)
        if (
            fit.opening and sample.opening
        ):  # that needs an opening as short, or else the hit is its own
            arrived = jnp.sum(fit.opening.miss.mass, where=fit.opening.miss.points <= when)
            short_hit *= jnp.clip(arrived, 0, 1) + 1 / sample.opening.crude.count
            weight = sample.opening.short_weight / jnp.maximum(sample.opening.weighted.hits, 1)
            short_hit += fit.opening.p * chance * weight
    named = dict(zip(statistics, spreads, strict=True))
    long_cycle = jnp.zeros(())
    if "hazard" in named and method.name == "renewal":
        long_cycle = unseen_in_the_tail(*lax.stop_gradient((sample, fit, t, hazard)))
    status = sample.status(fit)
    if method.tolerance is not None:
        fine = _is_fine_enough(named, method.tolerance, method.tail)
        if timed and isinstance(law, Renewal) and not method.tail:
            fine &= hazard < FAR_TAIL
        status = jnp.where((status != OK) | fine, status, TOO_COARSE)
    return Reading(
        spreads=named,
        unseen=unseen(lax.stop_gradient(sample), fit, law.crude_hit_shift()),
        least_error=slope * error,
        short_hit=slope * short_hit,
        long_cycle=slope * long_cycle,
        span=law.span() if timed else None,
        status=status,
    )


def _is_fine_enough(spreads: dict[str, Spread], tolerance: float, tail: bool) -> Array:
    """The relative error of a far tail is the absolute error of its hazard."""
    errors = [spread.binning for spread in spreads.values()]
    if tail and "hazard" in spreads:
        errors.append(spreads["hazard"].binning * spreads["hazard"].unit)
    positive = jnp.stack([spread.value for spread in spreads.values()]) > 0
    return jnp.all(positive) & jnp.all(jnp.stack(errors) <= tolerance)


jitted_read = Jitted(read, ["method", "statistics"])


def check_method(method: str, *others: str, mean: bool = False) -> str:
    """A method's name, if it is a law, one of `others`, or for the mean one of `MEANS`."""
    return valid.choice("method", method, [*LAWS, *(MEANS if mean else ()), *others])
