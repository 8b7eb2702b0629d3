"""Solvers for diag(leaving) - rates, a matrix whose diagonal dominates.

All keep the relative accuracy of every entry of the solution, however small.
"""

import functools
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

from regenjax.basics.blas import one_thread

DIRECT_WORK = 3e9
"""The operations of a band LU beyond which iteration is tried first. It is a round number."""
NO_PIVOTING: dict[str, object] = {
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True, "Equil": False},
}
"""The options that make SuperLU pivot on the diagonal, and leave the matrix unscaled."""


class Direct:
    """Sparse LU without pivoting, which keeps signs."""

    def __init__(self, matrix: sp.csc_array) -> None:
        self.dtype = matrix.dtype
        self.factors: linalg.SuperLU | None = None
        if matrix.shape[0] == 0:
            return
        # If it is singular to working precision, `solve` gives NaN, which callers check for.
        with suppress(RuntimeError), one_thread():
            self.factors = linalg.splu(matrix, "MMD_AT_PLUS_A", **NO_PIVOTING)

    def solve(self, sources: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Return x such that matrix @ x = sources; or, with `transpose`, matrix.T @ x = sources."""
        if self.factors is None:
            return np.full(sources.shape, np.nan, self.dtype)
        with one_thread():
            return self.factors.solve(sources.astype(self.dtype), "T" if transpose else "N")


class Iterative:
    """For chains whose LU would fill in: BiCGSTAB preconditioned by an incomplete LU.

    Each pass is scaled by the solution so far, and passes go on until every equation holds to
    rounding. If that fails, the LU is made after all.
    """

    def __init__(self, matrix: sp.csc_array) -> None:
        self.matrix = sp.csr_array(matrix)
        self.diagonal = matrix.diagonal()
        self.direct: Direct | None = None
        jumps = sp.csc_array(sp.diags_array(1 / self.diagonal) @ matrix)
        try:
            self.factors = linalg.spilu(
                jumps, drop_tol=0.01, fill_factor=3, permc_spec="NATURAL", **NO_PIVOTING
            )
        except RuntimeError:
            self.direct = Direct(matrix)

    def solve(self, sources: np.ndarray, transpose: bool = False) -> np.ndarray:
        if sources.ndim == 2:
            return np.column_stack([self.solve(column, transpose) for column in sources.T])
        if self.direct is None:
            with np.errstate(all="ignore"), one_thread():
                solution = self._iterate(sources.astype(self.matrix.dtype), transpose)
            if solution is not None:
                return solution
            self.direct = Direct(sp.csc_array(self.matrix))
        return self.direct.solve(sources, transpose)

    def _sweep(self, residual: np.ndarray, transpose: bool) -> np.ndarray:
        """Apply the preconditioner, and return its correction for this residual."""
        if transpose:
            return self.factors.solve(residual, "T") / self.diagonal
        return self.factors.solve(residual / self.diagonal)

    def _iterate(self, sources: np.ndarray, transpose: bool) -> np.ndarray | None:
        """Return the solution, or None if twelve passes do not bring it to rounding."""
        matrix = self.matrix.T if transpose else self.matrix
        sweep = functools.partial(self._sweep, transpose=transpose)
        x = np.zeros_like(sources)
        for _ in range(12):
            for _ in range(8):  # sweeps add positive terms, so they find each entry's scale
                x = x + sweep(sources - matrix @ x)
            residual = sources - matrix @ x
            if np.all(np.abs(residual) <= 1e-14 * (abs(matrix) @ np.abs(x)) + 1e-305):
                return x
            scale = np.where(np.abs(x) > 1e-290, np.abs(x), np.abs(x).max())
            scaled = linalg.LinearOperator(
                matrix.shape, lambda y, d=scale: sweep(matrix @ (d * y)) / d, dtype=matrix.dtype
            )
            gap = sweep(residual) / scale
            size = np.abs(gap).max()
            step, _ = linalg.bicgstab(scaled, gap / size, rtol=1e-8, maxiter=300)
            x = x + size * scale * step
        return None


class Rough:
    """BiCGSTAB with Gauss-Seidel sweeps, for sources that are not negative.

    It is quick to set up, and its work is bounded. It gives about six digits. If it does not settle, it
    makes the LU, unless that could take minutes: then it gives NaN.
    """

    def __init__(self, matrix: sp.csc_array) -> None:
        self.matrix = matrix
        self.diagonal = matrix.diagonal()
        self.direct: Direct | None = None
        self.jumps = sp.csr_array(sp.diags_array(1 / self.diagonal) @ matrix)
        options = {"permc_spec": "NATURAL", "relax": 1, "panel_size": 1, **NO_PIVOTING}
        self.lower = linalg.splu(sp.tril(self.jumps, format="csc"), **options)
        self.upper = linalg.splu(sp.triu(self.jumps, format="csc"), **options)

    def solve(self, sources: np.ndarray, transpose: bool = False) -> np.ndarray:
        if sources.ndim == 2:
            return np.column_stack([self.solve(column, transpose) for column in sources.T])
        if self.direct is not None:
            return self.direct.solve(sources, transpose)
        with np.errstate(all="ignore"), one_thread():
            if transpose:
                found = self._iterate(sources, transpose) / self.diagonal
            else:
                found = self._iterate(sources / self.diagonal, transpose)
        if np.isfinite(found).all() or fills_in(self.matrix, 100 * DIRECT_WORK):
            return found
        self.direct = Direct(self.matrix)
        return self.direct.solve(sources, transpose)

    def _sweep(self, residual: np.ndarray, transpose: bool) -> np.ndarray:
        """Return the correction from one Gauss-Seidel sweep in each direction."""
        if transpose:
            return self.lower.solve(self.upper.solve(residual, "T"), "T")
        return self.upper.solve(self.lower.solve(residual, "N"), "N")

    def _iterate(self, sources: np.ndarray, transpose: bool) -> np.ndarray:
        """Return the solution of the system in `jumps`, or NaN if it does not settle."""
        matrix = self.jumps.T if transpose else self.jumps
        sweep = functools.partial(self._sweep, transpose=transpose)
        x = np.zeros(len(sources))
        for _ in range(200):  # sweeps add positive terms, so they find each entry's scale
            gap = np.maximum(sweep(sources - matrix @ x), 0.0)
            x += gap
            if np.all(gap <= 0.2 * x + 1e-290):
                break
        least = x
        size_before = np.inf
        for _ in range(5):
            scale = x + 1e-290
            gap = sweep(sources - matrix @ x) / scale
            size = np.abs(gap).max()
            if size < 1e-8:
                return x
            if size == size_before or not size < 1e6:
                break
            size_before = size
            scaled = linalg.LinearOperator(
                matrix.shape, lambda y, d=scale: sweep(matrix @ (d * y)) / d, dtype=float
            )
            step, _ = linalg.bicgstab(scaled, gap / size, rtol=max(1e-9 / size, 1e-5), maxiter=100)
            x = np.fmax(x + size * scale * step, least)
        return x * np.nan


Solver = Direct | Iterative | Rough


def band_work(rates: sp.csr_array) -> float:
    """Return the operations of a band LU of a matrix with this pattern. A sparse LU takes fewer."""
    pattern = sp.csr_array(abs(rates) + abs(rates.T) + sp.eye_array(rates.shape[0]))
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    banded = pattern[order][:, order]
    reach = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    return float(np.sum(reach.astype(float) ** 2))


def fills_in(rates: sp.csr_array, work: float) -> bool:
    """Return whether an LU is likely to take more than `work` operations."""
    return rates.shape[0] ** 3 >= work and band_work(rates) > work


class System:
    """The systems (diag(leaving) - rates) x = sources, for one `rates` with an empty diagonal."""

    def __init__(self, rates: sp.csr_array, rough: bool = False) -> None:
        self.kind: type[Solver] = Direct
        if fills_in(rates, DIRECT_WORK):
            self.kind = Rough if rough else Iterative
        self.template = sp.csc_array(sp.eye_array(rates.shape[0]) - rates)
        columns = np.repeat(np.arange(rates.shape[0]), np.diff(self.template.indptr))
        self.on_diagonal = self.template.indices == columns

    def solver(self, leaving: np.ndarray) -> Solver:
        """Return a solver of the system with this diagonal, which may be complex."""
        data = self.template.data.astype(leaving.dtype)
        data[self.on_diagonal] = leaving
        return self.kind(
            sp.csc_array((data, self.template.indices, self.template.indptr), self.template.shape)
        )
