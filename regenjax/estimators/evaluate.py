"""One entry for every quantity and method, on scalars."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.pytree import is_concrete
from regenjax.estimators import bootstrap, copies, quantities
from regenjax.estimators.interval import Estimate, Mean, Risks, Tails
from regenjax.estimators.reading import Method, read
from regenjax.estimators.sample import FAILURES, OK, Sample


class _Pair(NamedTuple):
    """The two functions that can compute a quantity. Each returns a record with a field of its name."""

    of_sample: Callable[..., Mean | Tails | Risks]
    of_times: Callable[..., Mean | Tails | Risks]


PAIRS = {
    "mean": _Pair(quantities.mean, copies.mean),
    "cdf": _Pair(quantities.tails, copies.tails),
    "sf": _Pair(quantities.tails, copies.tails),
    "quantile": _Pair(quantities.risks, copies.risks),
    "cte": _Pair(quantities.risks, copies.risks),
}
"""Every quantity, by its public name. Those that share their work come from one function."""


class EstimationError(ValueError):
    """The cycles allow no estimate. The message says why, and what to do."""


def of_sample(
    sample: Sample,
    at: Array | float,
    z: Array | float,
    quantity: str,
    method: Method,
    read: quantities.Reader = read,
) -> Estimate:
    """Return a quantity at one time or probability, by a method that needs no resampling.

    The interval reaches z standard errors. `read` may be a cached form of `reading.read`.
    """
    found = PAIRS[quantity].of_sample(sample, at, z, method, read)
    return getattr(found, quantity)


def of_times(times: Array, at: Array | float, z: Array | float, quantity: str) -> Estimate:
    """Return the empirical estimate of a quantity, from independent copies of T."""
    found = PAIRS[quantity].of_times(times, at, z)
    return getattr(found, quantity)


def of_resamples(
    sample: Sample,
    resamples: tuple[Array, Array],
    at: Array | float,
    z: Array | float,
    quantity: str,
) -> Estimate:
    """Return the bootstrap's estimate of a quantity, from what `bootstrap.resample` gave."""
    times, status = resamples
    renewal = of_sample(sample, at, z, quantity, Method("renewal"))
    bounded = quantity in ("cdf", "sf")
    return bootstrap.combine(of_times(times, at, z, quantity), renewal, status, z, bounded)


def raise_if_failed(status: ArrayLike) -> None:
    """Raise an `EstimationError` if any of the status codes is a failure. Traced codes pass."""
    if not is_concrete(status):
        return
    code = int(np.max(jax.device_get(status), initial=OK))
    if code != OK:
        raise EstimationError(FAILURES[code])
