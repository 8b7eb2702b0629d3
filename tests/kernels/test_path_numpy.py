"""Small runs in NumPy are the kernels' own."""

import jax
import numpy as np
import pytest
from support import assert_close, lazy_chain

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.kernels.simulate import compile_model, run
from regenjax.kernels.stream import key_for, stream_of
from regenjax.kernels.tables import path_numpy
from regenjax.samplers import BalancedFailureBiasing, Crude

HRMS = rj.models.HRMS([5, 5, 5], 2, 0.1)


@pytest.mark.parametrize(
    ("model", "sampler", "cap"),
    [(HRMS, BalancedFailureBiasing(0.5), 25), (lazy_chain()[0], Crude(), 10_000)],
)
def test_the_cycles_are_those_of_the_kernel(x64, model, sampler, cap):
    table, key = compile_model(Survey.of(model), sampler, "both"), key_for(1, 2)
    theirs = run(table, key, 2000, cap, cycles=2000, holding="both", halt=False)[0]
    ours = path_numpy.NumpyRunner(table).run(stream_of(key, 2000), 2000, cap, "both")
    assert np.any(ours.capped) == (cap == 25)
    for found, wanted in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(np.float64(found), np.float64(wanted), rtol=1e-6, atol=1e-12)


def test_a_run_that_outlasts_its_allowance_goes_on_in_the_kernel(monkeypatch):
    whole = rj.estimate(HRMS, 40_000)
    monkeypatch.setattr(path_numpy, "ALLOWANCE", 40_000)
    assert_close(rj.estimate(HRMS, 40_000).cdf(50.0).value, whole.cdf(50.0).value, 1e-7)


def test_a_small_study_is_that_of_the_compiled_program(compilations):
    with compilations() as seen:
        ours = rj.study(HRMS, 40, methods=["split"])
    theirs = rj.study(HRMS, 40, methods=["split"], chunk=8)
    assert not seen
    assert_close(ours.mean.mse["split"], theirs.mean.mse["split"], 1e-9)
