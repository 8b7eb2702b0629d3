"""Pure `jnp` functions from cycles to estimates, for `jit`, `vmap` and `grad`. They know no model.

T is the time until the target is first hit. A *cycle* runs from the regeneration state until it
returns there (a *miss*) or reaches the target (a *hit*). Its length is tau, and p is the chance of a
hit. K is the law of a miss's length, which comes from *crude* cycles, run under the model's own law.
H is that of a hit's length. It and p come from *weighted* cycles, run under importance sampling.

An estimate passes through these modules in turn:

1. `tally` sums up a record of `cycles`, and `sample` pairs a crude tally with a weighted one.
2. `Sample.fit` turns those into p, K and H, each law being a `measure`.
3. A `law` of T is built from that fit: `renewal`, `lattice` or one in `closed_form`.
4. `reading` evaluates the law at one time, and takes variances from the `delta` method.
5. `quantities` makes an `interval` for the mean, cdf, quantile or CTE from such readings.

`pure` holds the public functions, and `answers` does the same on the host for a `Result`.

To add an estimator, subclass `law.Law` and name the class in `reading.LAWS`.
"""

from regenjax.estimators.allocation import efficiency
from regenjax.estimators.pure import cdf, cte, empirical, mean, quantile, sf
from regenjax.estimators.weights import diagnostics

__all__ = ["cdf", "cte", "diagnostics", "efficiency", "empirical", "mean", "quantile", "sf"]
