"""Pure `jnp` functions from cycles to estimates, for `jit`, `vmap` and `grad`. They know no model."""

from regenjax.estimators.allocation import efficiency
from regenjax.estimators.pure import cdf, cte, empirical, mean, quantile, sf
from regenjax.estimators.weights import diagnostics

__all__ = ["cdf", "cte", "diagnostics", "efficiency", "empirical", "mean", "quantile", "sf"]
