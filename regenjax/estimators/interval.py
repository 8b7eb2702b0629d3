"""An estimate with its interval."""

from typing import Any

import numpy as np

from regenjax._backend import namespace
from regenjax._pytree import Node, is_concrete


class Estimate(Node):
    """A value, its standard error, and the ends of its confidence interval.

    All four have the shape of the times or probabilities that were asked for. The interval
    covers sampling error, and not the bias of a closed-form method.

    Under `jit` nothing can be raised, so an estimate that failed is NaN and has a `status` other
    than 0: 1 if no cycle hit, 2 if a cycle was capped, 3 if a number is beyond float64, and 4 if
    the bootstrap would take too long.
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    status: Any = 0

    @property
    def relative_error(self) -> Any:
        """The standard error over the value."""
        with np.errstate(divide="ignore"):
            return self.stderr / abs(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Estimate(traced)"
        style: Any = {"separator": ", ", "formatter": {"all": "{:.7g}".format}}
        shown = (
            f"{name}={np.array2string(np.asarray(getattr(self, name)), **style)}"
            for name in ("value", "stderr", "low", "high")
        )
        return f"Estimate({', '.join(shown)})"


def positive_estimate(value: Any, stderr: Any, z: Any) -> Estimate:
    """An interval that is symmetric on the log scale, as far as the error is small.

    For a ratio, that is nearer to normal than the value is, and it keeps the interval positive.
    """
    xp, reach = namespace(value, stderr, z), z * stderr
    relative = xp.minimum(reach, 50 * value) / xp.where(value > 0, value, 1.0)
    low = xp.where(value < 0, value - reach, value * xp.exp(-xp.abs(relative)))
    stretch = xp.where(value > 0, xp.minimum(relative / 2, 1.0), 1.0)
    return Estimate(value, stderr, low, value + reach * (1 + stretch))
