"""An estimate with its interval."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from regenjax.basics.backend import namespace
from regenjax.basics.display import Summary, interval_cells, number
from regenjax.basics.extras import to_frame
from regenjax.basics.laws.report import INTERVAL
from regenjax.basics.pytree import Node, is_concrete, replaced

MOST_ROWS = 20
"""How many of an estimate's values are printed: about a screenful."""
CERTAIN = 800.0
"""A cumulative hazard that stands for infinity, since exp(-800) is 0 in float64."""
Values: TypeAlias = Any
"""A field of an `Estimate`: a float, or an array of NumPy's or JAX's, as the caller's question was."""


def _is_number(operand: object) -> bool:
    """Whether an estimate can be combined with this operand. Another estimate is refused."""
    if isinstance(operand, Estimate):
        raise TypeError(
            "Two estimates do not combine, since their errors may be related and the result's "
            "interval is unknown. Combine their .value."
        )
    return isinstance(operand, numbers.Real)


class Estimate(Summary, Node):
    """A value, its standard error, and the ends of its confidence interval.

    All four have the shape of the times or probabilities that were asked for. The interval
    covers sampling error, and not the bias of a closed-form method. `float` and format
    specifications take the value, and multiplying or dividing by a number changes the unit.
    `1 / mean` is a rate, and `1 - unavailability` the availability.

    Under `jit` nothing can be raised, so an estimate that failed is NaN and has a `status` other
    than 0: 1 if no cycle hit, 2 if a cycle was capped, 3 if a number is beyond float64, and 4 if
    the bootstrap would take too long.

    Attributes:
        value: the estimate itself.
        stderr: its standard error.
        low, high: the ends of the interval, at the `level` that was asked for; by default 95%.
        status: 0, unless the estimate failed.
    """

    value: Values
    stderr: Values
    low: Values
    high: Values
    status: Values = 0
    _asked: ClassVar[dict[str, ArrayLike]] = {}
    _warnings: ClassVar[tuple[str, ...]] = ()
    __array_ufunc__ = None  # so that a NumPy number leaves a product to `__rmul__`

    @property
    def relative_error(self) -> Values:
        """The standard error divided by the value."""
        with np.errstate(divide="ignore"):
            return self.stderr / abs(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if specification else repr(self)

    def __mul__(self, factor: float) -> "Estimate":
        if not _is_number(factor):
            return NotImplemented
        scaled = replaced(self, value=self.value * factor, stderr=self.stderr * abs(factor))
        if factor >= 0:
            return replaced(scaled, low=self.low * factor, high=self.high * factor)
        return replaced(scaled, low=self.high * factor, high=self.low * factor)

    __rmul__ = __mul__

    def __add__(self, shift: float) -> "Estimate":
        if not _is_number(shift):
            return NotImplemented
        return replaced(
            self, value=self.value + shift, low=self.low + shift, high=self.high + shift
        )

    __radd__ = __add__

    def __sub__(self, shift: float) -> "Estimate":
        return self + -shift if _is_number(shift) else NotImplemented

    def __rsub__(self, whole: float) -> "Estimate":
        return self * -1 + whole

    def __truediv__(self, divisor: float) -> "Estimate":
        return self * (1 / divisor) if _is_number(divisor) else NotImplemented

    def __rtruediv__(self, top: float) -> "Estimate":
        """Return `top / self`, as for a rate. If the interval reaches 0, the result's is unbounded."""
        if not _is_number(top):
            return NotImplemented
        xp = namespace(self)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = xp.divide(1.0, self.value)
            low = xp.divide(1.0, self.high)
            high = xp.divide(1.0, self.low)
            stderr = self.stderr * value * value
        low = xp.where((self.low < 0) & (self.high >= 0), -np.inf, low)[()]
        high = xp.where((self.low <= 0) & (self.high > 0), np.inf, high)[()]
        return replaced(self, value=value, stderr=stderr, low=low, high=high) * top

    def __lt__(self, bound: object) -> NoReturn:
        raise TypeError(
            "An estimate is an interval, which may lie on both sides of a bound. Compare its .value; "
            "or, to be sure at its confidence level, its .low or .high."
        )

    __le__ = __gt__ = __ge__ = __lt__

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._asked | {name: getattr(self, name) for name in INTERVAL}
        return {name: np.ravel(column) for name, column in columns.items()}

    def to_frame(self) -> Any:
        """Return a pandas data frame, with a row for each value."""
        return to_frame(self._columns())

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        columns = self._columns()
        table = np.column_stack(list(columns.values()))
        rows = []
        for row in table[:MOST_ROWS].tolist():
            asked = [number(x) for x in row[: -len(INTERVAL)]]
            interval = interval_cells(*row[-len(INTERVAL) :])
            rows.append([*asked, *interval])
        shape = np.shape(self.value)
        title = f"Estimate of shape {shape}" if shape else "Estimate"
        if np.size(self.value) > MOST_ROWS:
            title += f", the first {MOST_ROWS} values"
        return title, [list(columns), *rows], list(self._warnings)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Estimate(traced)"
        if np.ndim(self.value):
            return super().__repr__()
        cells = interval_cells(*(float(getattr(self, name)) for name in INTERVAL))
        line = ", ".join(f"{name}={cell}" for name, cell in zip(INTERVAL, cells, strict=True))
        if self.status:
            line += f", status={int(self.status)}"
        return "\nWarning: ".join([f"Estimate({line})", *self._warnings])


class Mean(NamedTuple):
    """E[T], in a record like those of the quantities that are computed in pairs."""

    mean: Estimate


class Tails(NamedTuple):
    """P(T <= t) and P(T > t), at one time t."""

    cdf: Estimate
    sf: Estimate


class Risks(NamedTuple):
    """A quantile of T, and the conditional tail expectation E[T | T > quantile]."""

    quantile: Estimate
    cte: Estimate


def annotated(
    estimate: Estimate, asked: Mapping[str, ArrayLike], warnings: Sequence[str]
) -> Estimate:
    """Return a copy that is shown with the times or probabilities asked about, and with warnings."""
    return replaced(estimate, _asked=asked, _warnings=tuple(warnings))


def positive_estimate(value: Values, stderr: Values, z: Values) -> Estimate:
    """Return an estimate whose interval reaches z standard errors each way on the log scale.

    The logarithm of a ratio is nearer to normal than the ratio is, and the interval stays positive.
    The upper end follows that scale only while the error is small, so that it cannot explode.
    """
    xp = namespace(value, stderr, z)
    reach = z * stderr
    relative = xp.minimum(reach, 50 * value) / xp.where(value > 0, value, 1.0)
    low = xp.where(value < 0, value - reach, value * xp.exp(-xp.abs(relative)))
    skew = xp.where(value > 0, xp.minimum(relative / 2, 1.0), 1.0)
    return Estimate(value, stderr, low, value + reach * (1 + skew))
