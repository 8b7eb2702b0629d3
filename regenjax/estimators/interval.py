"""An estimate with its interval."""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn

import numpy as np

from regenjax.basics.backend import namespace
from regenjax.basics.display import Summary, interval_cells, number
from regenjax.basics.extras import to_frame
from regenjax.basics.laws.report import INTERVAL
from regenjax.basics.pytree import Node, is_concrete, replaced

MOST_ROWS = 20


def _is_number(operand: Any) -> bool:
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
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    status: Any = 0
    _asked: ClassVar[dict[str, Any]] = {}
    _warnings: ClassVar[tuple[str, ...]] = ()
    __array_ufunc__ = None  # so that a NumPy number leaves a product to `__rmul__`

    @property
    def relative_error(self) -> Any:
        """The standard error over the value."""
        with np.errstate(divide="ignore"):
            return self.stderr / abs(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if specification else repr(self)

    def __mul__(self, factor: float) -> "Estimate":
        if not _is_number(factor):
            return NotImplemented
        low, high = (self.low, self.high) if factor >= 0 else (self.high, self.low)
        value = self.value * factor
        stderr = self.stderr * abs(factor)
        return replaced(self, value=value, stderr=stderr, low=low * factor, high=high * factor)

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
        """As for a rate, 1 / mean. Where the interval reaches 0, the result's has no end."""
        if not _is_number(top):
            return NotImplemented
        xp = namespace(self)
        with np.errstate(divide="ignore", invalid="ignore"):
            value, low, high = (xp.divide(1.0, x) for x in (self.value, self.high, self.low))
            stderr = self.stderr * value * value
        low = xp.where((self.low < 0) & (self.high >= 0), -np.inf, low)[()]
        high = xp.where((self.low <= 0) & (self.high > 0), np.inf, high)[()]
        return replaced(self, value=value, stderr=stderr, low=low, high=high) * top

    def __lt__(self, bound: Any) -> NoReturn:
        raise TypeError(
            "An estimate is an interval, which may lie on both sides of a bound. Compare its .value; "
            "or, to be sure at its confidence level, its .low or .high."
        )

    __le__ = __gt__ = __ge__ = __lt__

    def _columns(self) -> dict[str, np.ndarray]:
        columns = self._asked | {name: getattr(self, name) for name in INTERVAL}
        return {name: np.ravel(column) for name, column in columns.items()}

    def to_frame(self) -> Any:
        """A pandas data frame, with a row for each value."""
        return to_frame(self._columns())

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        columns = self._columns()
        rows = [
            [*(number(x) for x in row[:-4]), *interval_cells(*row[-4:])]
            for row in np.column_stack(list(columns.values()))[:MOST_ROWS].tolist()
        ]
        shape = np.shape(self.value)
        size = np.size(self.value)
        title = f"Estimate of shape {shape}" if shape else "Estimate"
        title += f", the first {MOST_ROWS} values" * (size > MOST_ROWS)
        return title, [list(columns), *rows], list(self._warnings)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Estimate(traced)"
        if np.ndim(self.value):
            return super().__repr__()
        cells = interval_cells(*(float(getattr(self, name)) for name in INTERVAL))
        line = ", ".join(f"{name}={cell}" for name, cell in zip(INTERVAL, cells, strict=True))
        line += f", status={int(self.status)}" if self.status else ""
        return "\nWarning: ".join([f"Estimate({line})", *self._warnings])


def annotated(estimate: Estimate, asked: dict[str, Any], warnings: Sequence[str]) -> Estimate:
    """The same, to be shown with the times or probabilities asked about, and with warnings."""
    return replaced(estimate, _asked=asked, _warnings=tuple(warnings))


def positive_estimate(value: Any, stderr: Any, z: Any) -> Estimate:
    """An interval that is symmetric on the log scale, as far as the error is small.

    For a ratio, that is nearer to normal than the value is, and it keeps the interval positive.
    """
    xp = namespace(value, stderr, z)
    reach = z * stderr
    relative = xp.minimum(reach, 50 * value) / xp.where(value > 0, value, 1.0)
    low = xp.where(value < 0, value - reach, value * xp.exp(-xp.abs(relative)))
    skew = xp.where(value > 0, xp.minimum(relative / 2, 1.0), 1.0)
    return Estimate(value, stderr, low, value + reach * (1 + skew))
