"""What the library compiles, and what it keeps."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_backend
from support import Shocks, Walk, assert_near

import regenjax as rj
from regenjax.basics import programs
from regenjax.basics.programs import Jitted


def doubled(x, times=1):
    return x * 2**times


def live_programs():
    gc.collect()
    return len(get_backend().live_executables())


def test_old_programs_are_freed_and_one_in_use_is_kept(monkeypatch, compilations):
    monkeypatch.setattr(programs, "_kept", {})
    monkeypatch.setattr(programs, "MOST_OPERATIONS", 20 * programs.LEAST_OPERATIONS)
    function, before = Jitted(doubled), live_programs()
    with compilations() as seen:
        for size in range(1, 61):
            assert function(np.ones(size)).tolist() == [2] * size
            function(np.ones(1))
    assert len(seen) == 60
    assert 15 < live_programs() - before <= 21


def test_a_models_kernels_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "_kept", {})
    monkeypatch.setattr(programs, "MOST_OPERATIONS", 0)
    before = live_programs()
    rj.estimate(Shocks(1.0), 1000, sampler=rj.samplers.Crude())
    assert live_programs() > before
    for level in range(3, 13):
        rj.solve(Walk(0.5, level=level))
    assert live_programs() <= before


def test_a_job_is_compiled_only_if_it_repays_that(compilations):
    function = Jitted(doubled, ["times"])
    with compilations() as few:
        assert function.for_calls(10)(np.arange(3), times=2).tolist() == [0, 4, 8]
    with compilations() as many:
        assert function.for_calls(1e6)(np.arange(3), times=2).tolist() == [0, 4, 8]
    with compilations() as no_rule:
        assert Jitted(lambda x: jnp.arctan(x)).once(0.0) == 0
    assert (len(few), len(many), len(no_rule)) == (0, 1, 1)


def test_a_long_loop_goes_on_to_xla():
    def count_to(n):
        return jax.lax.while_loop(lambda k: k < n, lambda k: k + 1, 0)

    assert Jitted(count_to).in_numpy(1, 10**8) is None
    assert Jitted(count_to).once(10**8) == 10**8


def test_threads_compile_a_program_once(compilations):
    function = Jitted(lambda x: jnp.cumsum(jnp.sin(x)))
    with compilations() as seen, ThreadPoolExecutor(4) as pool:
        list(pool.map(function, [np.ones(7, np.float32)] * 4))
    assert len(seen) == 1


def test_first_calls_on_a_small_listed_model_compile_nothing(compilations, monkeypatch):
    monkeypatch.setattr(programs, "_kept", {})
    model = rj.models.HRMS([3, 5, 4], 2, 1.1e-3)
    with compilations() as seen:
        result, law = rj.estimate(model), rj.solve(model)
        assert_near(result.cdf(2.0), law.cdf(2.0), 0.05)
        assert_near(result.quantile(0.01), law.quantile(0.01), 0.01)
        assert rj.study(model, 20).replications == 20
        assert rj.sensitivity(model).mean["failure_rate"].value < 0
    assert not seen
