"""Checks of users' arguments. Traced values pass, since they cannot be read.

A check takes an argument's name and value. It returns the value in the form that the library uses,
or raises a `ValueError` that names the argument.
"""

import difflib
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from regenjax.basics.pytree import Node, is_concrete, settle

K = TypeVar("K")
Real: TypeAlias = Any
"""A float, a read-only NumPy array of floats or a traced array, according to what the user gave."""


def require_x64() -> None:
    """Refuse to run a pure function in single precision, where rare probabilities become 0."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            "regenjax's pure functions need 64-bit floats. At the top of your program, add:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def on_host(call: str, *arguments: object) -> None:
    """Refuse traced arguments to a front call."""
    if not is_concrete(arguments):
        raise ValueError(
            f"{call} decides what to do as it goes, so it cannot run under jit, vmap or grad. There, "
            "use the pure functions rj.simulate and rj.estimators. For many seeds use rj.study, and "
            "for derivatives rj.sensitivity."
        )


def fields(node: Node, check: Callable[..., object], *names: str, **options: object) -> None:
    """Put a node's fields through one of these checks, from `__post_init__`."""
    settle(node, **{name: check(name, getattr(node, name), **options) for name in names})


def real(name: str, value: object) -> Real:
    """Return a number or an array of numbers, none of which is NaN."""
    if not is_concrete(value):
        return jax.numpy.asarray(value, float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)  # a ragged list, which the next test refuses
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number or a list of numbers, not {value!r}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} must be a number, not NaN.")
    array = array.astype(np.float64)
    array.flags.writeable = False
    return float(array) if array.ndim == 0 else array


def finite(name: str, value: object) -> Real:
    """Return one finite number, of either sign."""
    number = real(name, value)
    if np.ndim(number) or (is_concrete(number) and not np.isfinite(number)):
        shown = repr(value) if is_concrete(value) else f"shape {np.shape(number)}"
        raise ValueError(f"{name} must be one finite number, not {shown}.")
    return number


def positive(name: str, value: object, *, count: int | None = None, zero: bool = False) -> Real:
    """Return a finite positive number; or `count` of them, if that is given. `zero` admits 0."""
    checked = real(name, value)
    if np.shape(checked) not in ((), (count,)):
        wanted = "one number" if count is None else f"one number, or a list of {count}"
        raise ValueError(f"{name} must be {wanted}, but has shape {np.shape(checked)}.")
    if not is_concrete(checked):
        return checked
    large_enough = checked >= 0 if zero else checked > 0
    if not np.all(np.isfinite(checked) & large_enough):
        kind = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, not {np.asarray(checked).tolist()}.")
    return checked


def probabilities(name: str, value: object) -> Real:
    """Return numbers strictly between 0 and 1, in any shape."""
    checked = real(name, value)
    if is_concrete(checked) and not np.all((checked > 0) & (checked < 1)):
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, not {np.asarray(checked).tolist()}. "
            "Write 95% as 0.95."
        )
    return checked


def probability(name: str, value: object) -> Real:
    """Return one number strictly between 0 and 1."""
    return positive(name, probabilities(name, value))


def argument_of(quantity: str, at: object) -> Real:
    """Return the probabilities of a quantile or CTE, or the times of a cdf or survival function."""
    return probabilities("q", at) if quantity in ("quantile", "cte") else real("t", at)


def whole(name: str, value: object, *, least: int = 1) -> int:
    """Return a whole number of at least `least`. Floats such as 1e6 are taken."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and is_concrete(value):
        value = value.item()
    if not is_concrete(value):
        raise ValueError(f"{name} fixes array shapes, so it cannot be traced. Make it static.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)  # type: ignore[call-overload]


def batch_size(cycles: object) -> int:
    """Return a number of cycles that one call can hold a record of."""
    count = whole("cycles", cycles)
    if count >= 2**30:
        raise ValueError(
            f"{count:,} cycles are too many to keep a record of each. rj.estimate takes any "
            "number, in constant memory."
        )
    return count


def random_key(key: K) -> K:
    """Return one JAX random key, of the new style or the old."""
    dtype = getattr(key, "dtype", np.dtype(object))
    shape = getattr(key, "shape", ())
    is_new_style = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    is_old_style = dtype == np.uint32 and len(shape) == 1
    if not is_new_style and not is_old_style:
        raise ValueError("key must be one JAX random key, such as jax.random.key(0).")
    return key


def wholes(name: str, value: Any, *, count: int | None = None, least: int = 1) -> tuple[int, ...]:
    """Return a tuple of whole numbers. With `count`, one number stands for that many."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        if count is None:
            example = [value] if isinstance(value, numbers.Integral) else [3, 2]
            raise ValueError(f"{name} must be a list of whole numbers, such as {example}.")
        value = [value] * count
    if len(value) == 0 or count not in (None, len(value)):
        wanted = "at least one entry" if count is None else f"one entry, or {count}"
        raise ValueError(f"{name} must have {wanted}, but has {len(value)}.")
    return tuple(whole(name, entry, least=least) for entry in value)


def briefly(value: object) -> str:
    """Return a value's `repr` for a message; or only its type, if that would be long."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return the value, which must be one of `options`. The error points out a near miss."""
    if isinstance(value, str) and value in options:
        return value
    names = list(options)
    near = difflib.get_close_matches(str(value), names[:10_000], n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, names[:20]))
    if len(names) > 20:
        listed += ", ..."
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {listed}.")
