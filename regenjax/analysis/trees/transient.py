"""Where a chain that never revisits a state is at any time, with every chance to full relative precision.

The transition matrix over a short step comes from uniformisation, and those over longer ones from
squaring it. No entry is ever subtracted, and the rates may be any distance apart.
"""

import numpy as np
import scipy.sparse as sp
from scipy import special

EXTRA_TERMS = 20
"""The terms of a step's series that are kept beyond the longest path.

The rest are below 1 / 20! of any entry.
"""
FORGOTTEN = 800
"""The number of mean stays after which the chance of still being in a state, exp(-800), underflows."""


def _scrambled(values: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each value."""
    for _ in range(2):
        values = (values ^ values >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ values >> np.uint64(29)


def lumped(rates: sp.csr_array, labels: np.ndarray) -> np.ndarray:
    """Return a class for each state, such that those of a class have one label and the same moves to
    each class.

    The classes are refined by a hash of each state's moves, until their number stops growing.
    """
    moves = rates.tocoo()
    rate_hashes = _scrambled(moves.data.view(np.uint64))
    count = 0
    while count < len(np.unique(labels)):
        count = len(np.unique(labels))
        own = labels.astype(np.uint64) + np.uint64(1)
        hashes = _scrambled(own)
        np.add.at(hashes, moves.row, _scrambled(rate_hashes + own[moves.col]))
        _, labels = np.unique(hashes, return_inverse=True)
    return labels


def path_sums(rates: sp.csr_array, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return, from each state, the mean of `values` where the chain comes to rest; and the longest
    path's length.
    """
    leaving = rates.sum(axis=1)
    jumps = sp.diags_array(1 / np.where(leaving > 0, leaving, 1)) @ rates
    term = np.where(leaving[:, None] > 0, 0.0, values)
    total = term
    far = leaving > 0
    depth = 0
    while far.any():
        term = jumps @ term
        total = total + term
        far = rates @ far > 0
        depth += 1
    return total, depth


class Transient:
    """The law of a chain's state over time. Squares are made when a time first needs them, and kept."""

    def __init__(self, rates: sp.csr_array, starts: np.ndarray, depth: int) -> None:
        self._leaving = rates.sum(axis=1)
        fastest = self._leaving.max() or 1.0
        self._step = 2.0 ** -np.ceil(np.log2(2 * fastest))
        slowest = self._leaving.min(where=self._leaving > 0, initial=fastest)
        self._end = (FORGOTTEN + 10 * depth) / slowest
        self._jumps = sp.csr_array(
            rates * self._step + sp.diags_array(1 - self._leaving * self._step)
        )
        self._terms = np.arange(depth + EXTRA_TERMS)
        after_jumps = [starts]
        for _ in self._terms[1:]:
            after_jumps.append(after_jumps[-1] @ self._jumps)
        self._after_jumps = np.array(after_jumps)
        self._squares: list[np.ndarray] = []

    def _over(self, level: int) -> np.ndarray:
        """Return the transition matrix over 2 ** level steps."""
        while len(self._squares) <= level:
            if self._squares:
                matrix = self._squares[-1] @ self._squares[-1]
            else:
                identity = np.eye(len(self._leaving))
                matrix = identity
                for term in self._terms[:0:-1]:
                    matrix = identity + self._jumps @ matrix / term
                matrix = matrix / np.e
            # Squaring doubles the error of the diagonal, which is known exactly.
            span = self._step * 2.0 ** len(self._squares)
            np.fill_diagonal(matrix, np.exp(-self._leaving * span))
            self._squares.append(np.where(matrix > 1e-300, matrix, 0.0))
        return self._squares[level]

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return a row for each time, with the chance of each state."""
        steps, rest = np.divmod(np.minimum(times, self._end) / self._step, 1.0)
        terms = self._terms[None]
        rest = rest[:, None]
        poisson = np.exp(special.xlogy(terms, rest) - rest - special.gammaln(terms + 1))
        chances = poisson @ self._after_jumps
        level = 0
        while steps.any():
            steps, is_odd = np.divmod(steps, 2.0)
            if is_odd.any():
                chances[is_odd > 0] = chances[is_odd > 0] @ self._over(level)
            level += 1
        return chances
