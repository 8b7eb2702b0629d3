"""The record that passes from the kernels to the estimators."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from regenjax.basics import valid
from regenjax.basics.pytree import Node, is_concrete, settle, static

HOLDINGS = ("sampled", "expected", "both")
"""What a record may know of its holding times: their draws, their means, or both."""
Column: TypeAlias = Any
"""A field of `Cycles`. The constructor takes a list or None, and stores an array where it can."""


class Cycles(Node):
    """Independent cycles, with one entry a cycle in each array.

    `rj.simulate` makes them. Cycles from another simulator need only the first three arguments.

    Args:
        length: the time until the cycle hit the target or regenerated.
        hit: whether it hit the target.
        log_weight: its log likelihood ratio. By default 0, as for crude cycles.
        capped: whether the step cap cut it short. No estimate is made from such cycles.
        steps: how many jumps it took.
        lead: the mean of an exponential holding time that opens every cycle.
        rest: `length` without that first holding time.
        expected_rest: the mean of `rest`, given the cycle's path.
        standard_rest: the sum of the holding times in `rest`, each over its own mean.
        discrete: whether lengths count the steps of a discrete-time chain.
        holding: `"sampled"`; `"expected"`, if `length` is only the mean given the path; or
            `"both"`, if `rest` and `expected_rest` are there too.
    """

    length: Column
    hit: Column
    log_weight: Column = None
    capped: Column = None
    steps: Column = None
    lead: Column = None
    rest: Column = None
    expected_rest: Column = None
    standard_rest: Column = None
    discrete: bool = static(default=False)
    holding: str = static(default="sampled")

    def __post_init__(self) -> None:
        valid.choice("holding", self.holding, HOLDINGS)
        has_rests = self.rest is not None and self.expected_rest is not None
        if has_rests != (self.holding == "both"):
            raise ValueError('Give rest and expected_rest together, with holding="both".')
        xp = np if is_concrete(self) else jnp
        length = xp.asarray(self.length, float)
        hit = xp.asarray(self.hit)
        log_weight = xp.zeros(length.shape) if self.log_weight is None else self.log_weight
        log_weight = xp.asarray(log_weight, float)
        same_shape = length.shape == hit.shape == log_weight.shape
        if not same_shape or length.ndim != 1 or len(length) == 0:
            raise ValueError(
                "length, hit and log_weight must be lists of one size, and not empty, but have "
                f"shapes {length.shape}, {hit.shape} and {log_weight.shape}."
            )
        if xp is np:
            self._check_values(length, hit, log_weight)
        capped = xp.zeros(length.shape, bool) if self.capped is None else self.capped
        settle(self, length=length, hit=hit.astype(bool), log_weight=log_weight, capped=capped)

    def _check_values(self, length: np.ndarray, hit: np.ndarray, log_weight: np.ndarray) -> None:
        """Raise a `ValueError` that names the first cycle with an impossible value."""
        rules = [
            ("length must be finite and not negative", length, np.isfinite(length) & (length >= 0)),
            ("hit must be true or false", hit, np.isin(hit, (0, 1))),
            ("log_weight must be below infinity, and not NaN", log_weight, log_weight < np.inf),
        ]
        if self.discrete and self.holding != "expected":
            whole = (length == np.floor(length)) & (length >= 1)
            rules.append(("In discrete time, length must be a whole number from 1", length, whole))
        for rule, values, right in rules:
            if not right.all():
                at = int(right.argmin())
                raise ValueError(f"{rule}, but cycle {at} has {values[at]}.")

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.hit) == 0:
            return "Cycles(traced)"
        hit = np.count_nonzero(jax.device_get(self.hit))
        capped = np.count_nonzero(jax.device_get(self.capped))
        return f"Cycles({np.size(self.hit):,} cycles, {hit:,} hit, {capped:,} capped)"


def unchecked_cycles(**fields: object) -> Cycles:
    """Return a record of a kernel's own arrays, which need no checks. Every field must be given."""
    cycles = object.__new__(Cycles)
    settle(cycles, **fields)
    return cycles
