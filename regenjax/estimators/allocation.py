"""How efficient an estimator of the mean is, and how to share cycles between the two samples."""

from typing import Any

import jax

from regenjax.basics.backend import namespace
from regenjax.basics.display import numbers_repr
from regenjax.basics.pytree import Node
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import raise_if_failed
from regenjax.estimators.pure import check_cycles
from regenjax.estimators.reading import Method, Reading, check_method, jitted_read
from regenjax.estimators.sample import OK, Sample, exact_sample

FRACTION_LIMITS = (0.1, 0.9)
"""Each sample gets a tenth at least, so that its variance can be estimated."""


def crude_count(cycles: int, crude_fraction: float) -> int:
    """How many of the cycles are crude. Each kind needs two, for a variance."""
    return min(max(round(crude_fraction * cycles), 2), cycles - 2)


class Efficiency(Node):
    """The terms of the central limit theorems in Nakayama and Tuffin (2019), over mu ** 2.

    Attributes:
        crude_variance: the relative variance that one crude cycle brings.
        weighted_variance: the same for one weighted cycle.
        crude_cost: the mean work of a crude cycle, in steps.
        weighted_cost: the same for a weighted cycle.
        crude_fraction: the share of the cycles that were crude, the paper's beta.
    """

    crude_variance: Any
    weighted_variance: Any
    crude_cost: Any
    weighted_cost: Any
    crude_fraction: Any

    @property
    def relative_variance(self) -> Any:
        """n times the estimator's variance, over mu ** 2: equations (9) and (21)."""
        share = self.crude_fraction
        return self.crude_variance / share + self.weighted_variance / (1 - share)

    @property
    def relative_error(self) -> Any:
        """Its square root, which the paper's tables give."""
        return self.relative_variance**0.5

    @property
    def work_normalised_variance(self) -> Any:
        """The estimator's relative variance times the steps that it took (WNRV)."""
        share = self.crude_fraction
        return self.relative_variance * (share * self.crude_cost + (1 - share) * self.weighted_cost)

    @property
    def best_crude_fraction(self) -> Any:
        """The share of cycles that minimises the WNRV, from equation (23), kept to [0.1, 0.9]."""
        crude = ((self.crude_variance + 1e-14) / self.crude_cost) ** 0.5
        weighted = ((self.weighted_variance + 1e-14) / self.weighted_cost) ** 0.5
        return (crude / (crude + weighted)).clip(*FRACTION_LIMITS)

    def __repr__(self) -> str:
        derived = ("relative_error", "work_normalised_variance", "best_crude_fraction")
        return numbers_repr(self, *derived)


def efficiency_of(sample: Sample, reading: Reading) -> Efficiency:
    """The efficiency of a sample's estimate of the mean."""
    spread = reading.spreads["mean"]
    crude = sample.crude
    weighted = sample.weighted
    terms = Efficiency(
        crude_variance=spread.crude * crude.count,
        weighted_variance=spread.weighted * weighted.count,
        crude_cost=crude.steps / crude.count,
        weighted_cost=weighted.steps / weighted.count,
        crude_fraction=crude.count / (crude.count + weighted.count),
    )
    raise_if_failed(reading.status)
    ok = reading.status == OK
    return jax.tree.map(lambda x: namespace(x).where(ok, x, float("nan"))[()], terms)


def efficiency(crude: Cycles, weighted: Cycles, *, method: str = "renewal") -> Efficiency:
    """The variances and costs behind an estimate of the mean. Run it on a pilot to allocate cycles."""
    check_cycles(crude, weighted)
    sample = exact_sample(crude, weighted)
    law = Method(check_method(method, mean=True))
    return efficiency_of(sample, jitted_read(sample, 1.0, law, ("mean",)))
