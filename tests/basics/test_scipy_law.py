"""A law as a SciPy distribution."""

import numpy as np
from support import assert_close

import regenjax as rj


def test_a_discrete_law_that_may_start_in_the_target():
    """With probability 0.2 T is 0, and otherwise it is geometric with mean 10."""
    chain = rj.models.Chain.from_probabilities([[0.9, 0.1], [0, 1]], 1, {0: 0.8, 1: 0.2})
    law = rj.solve(chain).to_scipy()
    steps = np.array([0, 1, 5, 40])
    assert_close(law.sf(steps), 0.8 * 0.9**steps, 1e-6)
    assert_close(law.pmf([0, 1]), [0.2, 0.08], 1e-6)
    assert law.ppf([0.1, 0.21, 0.5]).tolist() == [0, 1, 5]
    assert_close(law.var(), 0.8 * 190 - 8**2, 1e-3)
