"""Reading a law off a sample: its mean, hazard and overshoot, each with its variance.

The hazard at t is -log P(T > t), and the overshoot is E[T - t | T > t].
"""

from typing import NamedTuple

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
    over_all_runs,
    unseen,
    unseen_in_the_tail,
    unseen_short_hit,
)
from regenjax.estimators.tally import Total

LAWS: dict[str, type[Law]] = {
    "renewal": Renewal,
    "exponential": closed_form.Exponential,
    "convolution": closed_form.Convolution,
    "corrected": closed_form.Corrected,
    "corrected_root": closed_form.CorrectedRoot,
    "gamma": closed_form.Gamma,
}
"""Every estimator of the law of T, by the name that users pass as `method`."""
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
    """How many nodes the renewal estimator's inversion has."""
    tail: bool = True
    """Whether the far tails matter; see `Law.at`."""
    shared: bool = False
    """Whether a batch of samples has its points and its times in common; see `Measure.transform`."""
    tolerance: float | None = None
    """For a sample on a grid: the relative error from that above which a reading is `TOO_COARSE`."""

    @property
    def kind(self) -> type[Law]:
        """The class of the law that `name` stands for."""
        return LAWS[MEANS.get(self.name, self.name)]

    def law(self, sample: Sample, fit: Fit, nudge: Array | float = 0.0) -> Law:
        """Return this method's law of T. Only a `ClosedForm` uses the `nudge`."""
        kind = self.kind
        if issubclass(kind, closed_form.ClosedForm):
            return kind(fit, nudge)
        if kind is not Renewal:
            return kind(fit)
        if sample.crude.discrete:
            return LatticeRenewal(fit, self.terms, self.shared)
        return Renewal(fit, self.terms, self.shared)


class Reading(NamedTuple):
    """What a method says at one time."""

    spreads: dict[str, Spread]
    """The statistics that were asked for, by name, each with its variance."""
    unseen: Array
    """A relative variance to add to each; see `sample.unseen`."""
    least_error: Array | float
    """The hazard's numerical error, which its standard error is not allowed below."""
    short_hit: Array | float
    """How far one more hit, shorter than any seen, would move the hazard."""
    long_cycle: Array
    """The same for cycles longer than any seen; see `sample.unseen_in_the_tail`."""
    span: Array | None
    """The period of the law's steps, or None if it is continuous."""
    status: Array
    """`OK`, `TOO_COARSE`, or the key of a message in `sample.FAILURES`."""


class _Byproducts(NamedTuple):
    """What is found along with the statistics, and needs no variance."""

    error: Array | float
    """The numerical error of `hazard`."""
    hazard: Array | float
    """That of the runs which take some time and do reach the target."""
    slope: Array | float
    """The derivative of the reported hazard by that one."""
    fit: Fit


def read(sample: Sample, t: Total, method: Method, statistics: tuple[str, ...]) -> Reading:
    """Return the wanted `statistics` at time t, from among "mean", "hazard" and "overshoot".

    The overshoot's variance is that at a quantile of fixed level, and not at a fixed time.
    """
    timed = statistics != ("mean",)
    _check_suits(sample, method, timed)

    def evaluate(fit: Fit, nudge: Array | float) -> tuple[Array, _Byproducts]:
        law = method.law(sample, fit, nudge)
        mean = jnp.exp(law.log_mean())
        values = {"mean": mean * over_all_runs(sample, fit, jnp.zeros(())).timed_share}
        found = _Byproducts(error=0.0, hazard=0.0, slope=1.0, fit=fit)
        if timed:
            point = law.at(t, method.tail)
            hazard = point.hazard
            values["overshoot"] = point.overshoot * jnp.exp(lax.stop_gradient(hazard) - hazard)
            overall = over_all_runs(sample, fit, hazard)
            values["hazard"] = overall.hazard
            found = _Byproducts(point.error, hazard, overall.slope, fit)
        return jnp.stack([values[name] for name in statistics]), lax.stop_gradient(found)

    parameters = None
    if issubclass(method.kind, closed_form.ClosedForm) and "mean" not in statistics:
        parameters = method.kind.parameters_of
    spreads, found = delta_method(evaluate, sample, parameters, binned=method.tolerance is not None)
    named = dict(zip(statistics, spreads, strict=True))
    fit = found.fit
    law = method.law(sample, fit)

    short_hit: Array | float = 0.0
    if timed and law.from_hit_lengths:
        short_hit = unseen_short_hit(sample, fit, lax.stop_gradient(t))
    long_cycle = jnp.zeros(())
    if "hazard" in named and method.name == "renewal":
        long_cycle = unseen_in_the_tail(*lax.stop_gradient((sample, fit, t, found.hazard)))

    status = sample.status(fit)
    if method.tolerance is not None:
        fine = _is_fine_enough(named, method.tolerance, method.tail)
        if timed and isinstance(law, Renewal) and not method.tail:
            fine &= found.hazard < FAR_TAIL
        status = jnp.where((status != OK) | fine, status, TOO_COARSE)
    return Reading(
        spreads=named,
        unseen=unseen(lax.stop_gradient(sample), fit, law.crude_hit_shift()),
        least_error=found.slope * found.error,
        short_hit=found.slope * short_hit,
        long_cycle=found.slope * long_cycle,
        span=law.span() if timed else None,
        status=status,
    )


def _check_suits(sample: Sample, method: Method, timed: bool) -> None:
    """Refuse a method that this sample cannot serve. `timed` means that more than the mean is asked."""
    needs_shape = method.name.startswith("corrected") or (timed and method.name != "exponential")
    if needs_shape and not sample.crude.sampled:
        raise ValueError(
            f"The {method.name} estimator needs sampled holding times. Simulate with "
            'holding="sampled" or "both", or use method="exponential".'
        )
    if timed and sample.opening and method.name not in ("renewal", "exponential"):
        raise ValueError(NEEDS_START.format(method.name))


def _is_fine_enough(spreads: dict[str, Spread], tolerance: float, tail: bool) -> Array:
    """Whether binning has moved no statistic by more than the relative `tolerance`.

    With `tail` that must hold for P(T > t) too, whose relative error is the hazard's absolute one.
    """
    errors = [spread.binning for spread in spreads.values()]
    if tail and "hazard" in spreads:
        errors.append(spreads["hazard"].binning * spreads["hazard"].unit)
    positive = jnp.stack([spread.value for spread in spreads.values()]) > 0
    return jnp.all(positive) & jnp.all(jnp.stack(errors) <= tolerance)


jitted_read = Jitted(read, ["method", "statistics"])


def check_method(method: str, *others: str, mean: bool = False) -> str:
    """Return `method` if it names a law, one of `others`, or with `mean` one of `MEANS`; or raise."""
    names = list(LAWS)
    if mean:
        names += MEANS
    return valid.choice("method", method, [*names, *others])
