"""Solvers for diag(leaving) - rates, a matrix whose diagonal dominates."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg


class Direct:
    """Sparse LU without pivoting, which keeps signs, and so the relative accuracy of tiny entries."""

    def __init__(self, rates: Any, leaving: np.ndarray) -> None:
        self.factors = None
        try:
            if len(leaving):
                self.factors = linalg.splu(
                    sp.csc_array(sp.diags_array(leaving) - rates),
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=0.0,
                    options={"SymmetricMode": True, "Equil": False},
                )
        except RuntimeError:  # singular to working precision; `solve` gives NaN, and callers check
            pass
        self.dtype = leaving.dtype

    def solve(self, sources: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self.factors is None:
            return np.full(sources.shape, np.nan, self.dtype)
        return self.factors.solve(sources.astype(self.dtype), "T" if transpose else "N")


def sparse_solver(rates: Any, leaving: np.ndarray) -> Direct:
    """A solver for `(diag(leaving) - rates) x = sources`."""
    return Direct(rates, leaving)
