"""The time spent in each state, discounted at any rate s, from a few solves at s = 0.

With M the inverse of the cut generator and x = entering @ M, the discounted times are
x (I + s M)^-1. One Krylov space of M serves every s, and a dozen vectors are the rule, where a
factorisation for each of an inversion's 50 nodes could take minutes. Vectors are divided by x, so
that the rarely visited states keep their relative accuracy.
"""

import numpy as np

from regenjax.analysis.solver.sparse import Solver

MOST_VECTORS = 64
"""The most vectors in one Krylov space. It is a round number, five times the usual need."""
MOST_LOST = 1e3
"""The factor by which rounding errors may grow before no answer is given: 3 digits, by judgement."""


class Discounted:
    """Arnoldi's method for one row of entering rates. It adds vectors as they are needed.

    Attributes:
        times: the undiscounted time in each visited state, by which all vectors are divided.
        basis: the vectors, which are orthonormal in the mean square.
        sums: for each vector, its product with `ends`.
        heights: for each vector, its largest absolute entry.
        size: how many columns of `hessenberg` are filled.
        complete: whether the space is invariant under M, so that it is exact.
    """

    def __init__(self, solver: Solver, entering: np.ndarray, ends: np.ndarray, room: int) -> None:
        """`ends` has a column of weights for each sum over the states; `room` is the most vectors."""
        self.solver = solver
        self.room = min(room, MOST_VECTORS)
        times = solver.solve(entering, transpose=True)
        self.visited = times > 1e-280
        self.times = times[self.visited]
        self.ends = ends
        self.underflows = bool(np.any(times[~self.visited] != 0))
        self.basis = [np.ones(len(self.times))]
        self.sums = [self._weighed(self.basis[0]) @ ends]
        self.heights = [1.0]
        self.hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        self.size = 0
        self.complete = False

    def _weighed(self, vector: np.ndarray) -> np.ndarray:
        """Undo a vector's scaling, and return it as a time in every state."""
        whole = np.zeros(len(self.visited))
        whole[self.visited] = self.times * vector
        return whole

    def _times_m(self, vector: np.ndarray) -> np.ndarray:
        image = self.solver.solve(self._weighed(vector), transpose=True)
        return image[self.visited] / self.times

    def _extend(self) -> None:
        """Take one step of Arnoldi's method, with Gram-Schmidt done twice."""
        k = self.size
        if k == 0:
            self.first_image = self._times_m(self.basis[0])
            vector = self.first_image.copy()
        else:  # the solvers are accurate in every entry only for positive sources
            lift = 1.5 * self.heights[k]
            vector = self._times_m(self.basis[k] + lift) - lift * self.first_image
        basis = np.array(self.basis)
        for _ in range(2):
            shares = basis @ vector / len(vector)
            self.hessenberg[: k + 1, k] += shares
            vector -= shares @ basis
        self.size = k + 1
        top = np.abs(vector).max()
        self.complete = self.size == len(vector) or not top > 1e-17 * self.hessenberg[0, 0]
        if not self.complete:
            norm = top * np.mean((vector / top) ** 2) ** 0.5
            self.hessenberg[k + 1, k] = norm
            self.basis.append(vector / norm)
            self.sums.append(self._weighed(self.basis[-1]) @ self.ends)
            self.heights.append(top / norm)

    def _coordinates(self, s: complex) -> np.ndarray | None:
        """Return the discounted times in the basis, or None if the residual stays above rounding."""
        while True:
            k = self.size
            if k > 0:
                if not abs(s) * self.first_image.max() < MOST_LOST:
                    return None
                system = np.eye(k) + s * self.hessenberg[:k, :k]
                try:
                    found = np.linalg.solve(system, np.eye(k)[0])
                except np.linalg.LinAlgError:
                    return None
                if self.complete:
                    return found
                residual = abs(s * self.hessenberg[k, k - 1] * found[-1]) * self.heights[k]
                if residual < 1e-15:
                    return found
            if k >= self.room:
                return None
            self._extend()

    def at(self, s: complex) -> np.ndarray | None:
        """Return the sums of the times discounted at `s`, or None if this way would lose digits.

        They are NaN at a real `s` where they diverge.
        """
        if self.underflows:
            return None
        if len(self.times) == 0:
            return self.sums[0]
        found = self._coordinates(s)
        if found is None:
            return None
        k = len(found)
        total = found @ self.sums[:k]
        largest = max(np.abs(found) @ self.heights[:k], 1.0)
        if largest > MOST_LOST**2 or np.any(largest * self.sums[0] > MOST_LOST * np.abs(total)):
            return None
        diverges = np.isrealobj(s) and s.real < 0 and (found @ self.basis[:k]).min() < 0.5
        return total * np.nan if diverges else total
