"""Inverting a Laplace transform by Euler summation (Abate and Whitt, 1995).

With z = s t, and G(z) the transform of g at s divided by t,

    g(t) = exp(c) * sum over k of w[k] * Re G(c + i pi k)

up to two errors. The trapezoidal rule adds about exp(-2c) g(3t), and the series is cut short.
Rounding errors grow like exp(c). A tail keeps its relative accuracy if c is measured from the
saddle point of exp(z) G(z) on the real line, and not from 0.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special


class Euler(NamedTuple):
    """The nodes and weights of one rule."""

    offset: float
    """How far right of the saddle point to put c."""
    heights: np.ndarray
    """The nodes' imaginary parts."""
    weights: np.ndarray
    check: np.ndarray
    """Weights for the gap between this rule and a shorter one, which estimates its error."""


@functools.cache
def euler(terms: int) -> Euler:
    """Return the rule with `terms` nodes. The last third, or 14 at most, taper off binomially."""
    taper = min(14, (terms + 8) // 3)
    k = np.arange(terms)

    def weights(plain: int) -> np.ndarray:
        tapered = special.bdtrc(np.clip(k - plain - 1, -1, taper), taper, 0.5)
        return np.where(k == 0, 0.5, tapered) * (-1.0) ** k

    plain = terms - 1 - taper
    full = weights(plain)
    shorter = weights(2 * plain // 3)
    return Euler(offset=0.75 * taper, heights=np.pi * k, weights=full, check=full - shorter)
