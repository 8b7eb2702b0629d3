"""The time spent in each state, discounted at any rate s, from a few solves at s = 0.

With M the inverse of the cut generator and x = entering @ M, the discounted times are
x (I + s M)^-1. One Krylov space of M serves every s, and a dozen vectors are the rule, where a
factorisation for each of an inversion's 50 nodes could take minutes. Vectors are divided by x, so
that the rarely visited states keep their relative accuracy.
"""

import numpy as np

from regenjax.analysis.solver.sparse import Solver

MOST_VECTORS = 64
MOST_LOST = 1e3
"""No answer is given where rounding errors could grow by more than about this factor."""


class Discounted:
    """Arnoldi's method for one row of entering rates. It adds vectors as they are needed."""

    def __init__(self, solver: Solver, entering: np.ndarray, ends: np.ndarray, room: int) -> None:
        """`ends` has a column for each sum over the states to give; `room` bounds the vectors."""
        self.solver = solver
        self.room = min(room, MOST_VECTORS)
        times = solver.solve(entering, transpose=True)
        self.visited = times > 1e-280
        self.times = times[self.visited]
        self.ends = ends
        self.underflows = bool(np.any(times[~self.visited] != 0))
        self.basis = [np.ones(len(self.times))]
        """Orthonormal in the mean square."""
        self.sums = [self._weighed(self.basis[0]) @ ends]
        self.heights = [1.0]
        self.hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        self.size = 0
        self.complete = False

    def _weighed(self, vector: np.ndarray) -> np.ndarray:
        """A scaled vector, as a time in every state."""
        whole = np.zeros(len(self.visited))
        whole[self.visited] = self.times * vector
        return whole

    def _times_m(self, vector: np.ndarray) -> np.ndarray:
        return self.solver.solve(self._weighed(vector), transpose=True)[self.visited] / self.times

    def _extend(self) -> None:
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
            self.hessenberg[k + 1, k] = norm = top * np.mean((vector / top) ** 2) ** 0.5
            self.basis.append(vector / norm)
            self.sums.append(self._weighed(self.basis[-1]) @ self.ends)
            self.heights.append(top / norm)

    def _coordinates(self, s: complex) -> np.ndarray | None:
        """The discounted times in the basis, once the residual is below rounding."""
        while True:
            if k := self.size:
                if not abs(s) * self.first_image.max() < MOST_LOST:
                    return None
                system = np.eye(k) + s * self.hessenberg[:k, :k]
                try:
                    found = np.linalg.solve(system, np.eye(k)[0])
                except np.linalg.LinAlgError:
                    return None
                if self.complete or (
                    abs(s * self.hessenberg[k, k - 1] * found[-1]) * self.heights[k] < 1e-15
                ):
                    return found
            if k >= self.room:
                return None
            self._extend()

    def at(self, s: complex) -> np.ndarray | None:
        """The sums; NaN at a real s where they diverge; or None if this way would lose digits."""
        if not len(self.times):
            return None if self.underflows else self.sums[0]
        if self.underflows or (found := self._coordinates(s)) is None:
            return None
        k = len(found)
        total = found @ self.sums[:k]
        largest = max(np.abs(found) @ self.heights[:k], 1.0)
        if largest > MOST_LOST**2 or np.any(largest * self.sums[0] > MOST_LOST * np.abs(total)):
            return None
        diverges = np.isrealobj(s) and s.real < 0 and (found @ self.basis[:k]).min() < 0.5
        return total * (np.nan if diverges else 1)
