"""Pure `jnp` functions from cycles to estimates, for `jit`, `vmap` and `grad`. They know no model."""

from regenjax.estimators.allocation import efficiency
from regenjax.estimators.pure import cdf, cte, empirical, mean, quantile, sf

__all__ = ["cdf", "cte", "efficiency", "empirical", "mean", "quantile", "sf"]
