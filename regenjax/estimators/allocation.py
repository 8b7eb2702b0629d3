"""How efficient an estimator of the mean is, and how to share cycles between the two samples."""

import jax
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.basics.display import numbers_repr
from regenjax.basics.pytree import Node
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import raise_if_failed
from regenjax.estimators.pure import check_cycles
from regenjax.estimators.reading import Method, Reading, check_method, jitted_read
from regenjax.estimators.sample import OK, Sample, exact_sample

FRACTION_LIMITS = (0.1, 0.9)
"""The least and the greatest share of the cycles that may be crude.

A tenth is a judgement: it leaves each sample enough cycles to estimate its variance.
"""


def crude_count(cycles: int, crude_fraction: float) -> int:
    """Return how many of the cycles are crude. Each kind gets at least two, for a variance."""
    return min(max(round(crude_fraction * cycles), 2), cycles - 2)


class Efficiency(Node):
    """The terms of the central limit theorems in Nakayama and Tuffin (2019).

    Variances are relative: they are divided by mu ** 2, where mu is the mean hitting time.

    Attributes:
        crude_variance: the relative variance that one crude cycle brings.
        weighted_variance: the same for one weighted cycle.
        crude_cost: the mean work of a crude cycle, in steps.
        weighted_cost: the same for a weighted cycle.
        crude_fraction: the share of the cycles that were crude, the paper's beta.
    """

    crude_variance: Array | float
    weighted_variance: Array | float
    crude_cost: Array | float
    weighted_cost: Array | float
    crude_fraction: Array | float

    @property
    def relative_variance(self) -> Array | float:
        """The estimator's relative variance times its number of cycles: equations (9) and (21)."""
        share = self.crude_fraction
        return self.crude_variance / share + self.weighted_variance / (1 - share)

    @property
    def relative_error(self) -> Array | float:
        """The square root of `relative_variance`, which the paper's tables give."""
        return self.relative_variance**0.5

    @property
    def work_normalised_variance(self) -> Array | float:
        """The estimator's relative variance times the steps that it took.

        This is the work-normalised relative variance (WNRV). It does not depend on the number of cycles.
        """
        share = self.crude_fraction
        return self.relative_variance * (share * self.crude_cost + (1 - share) * self.weighted_cost)

    @property
    def best_crude_fraction(self) -> Array | float:
        """The share of cycles that minimises the WNRV, from equation (23), kept to [0.1, 0.9]."""
        crude = ((self.crude_variance + 1e-14) / self.crude_cost) ** 0.5
        weighted = ((self.weighted_variance + 1e-14) / self.weighted_cost) ** 0.5
        share = crude / (crude + weighted)
        return namespace(share).clip(share, *FRACTION_LIMITS)

    def __repr__(self) -> str:
        derived = ("relative_error", "work_normalised_variance", "best_crude_fraction")
        return numbers_repr(self, *derived)


def efficiency_of(sample: Sample, reading: Reading) -> Efficiency:
    """Return the efficiency of a sample's estimate of the mean, given a reading of that mean."""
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
    """Return an `Efficiency`: the variances and costs behind an estimate of the mean.

    Run it on a pilot, and its `best_crude_fraction` says how to divide the cycles of the real run.
    The arguments are those of `mean`.
    """
    check_cycles(crude, weighted)
    sample = exact_sample(crude, weighted)
    law = Method(check_method(method, mean=True))
    return efficiency_of(sample, jitted_read(sample, 1.0, law, ("mean",)))
