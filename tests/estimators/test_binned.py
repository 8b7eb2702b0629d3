"""The pure estimators under `vmap`, where they bin, against the same from every cycle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import regenjax as rj
from regenjax import estimators
from regenjax.basics.backend import z_score
from regenjax.basics.batching import in_chunks
from regenjax.basics.programs import Jitted
from regenjax.estimators import binned
from regenjax.estimators.reading import Method, read
from regenjax.estimators.sample import OK, TOO_COARSE, Sample
from regenjax.estimators.tally import tally

pytestmark = pytest.mark.usefixtures("x64")
N = 1500
TIMES = np.geomspace(0.05, 2e4, 14)
LAWS = {
    "exponential": lambda rng: rng.exponential(2, N),
    "all alike": lambda rng: np.full(N, 1.37),
    "two values": lambda rng: rng.choice([0.9, 5.3], N),
    "heavy": lambda rng: rng.lognormal(0, 2, N),
    "far shorter than its batch": lambda rng: rng.exponential(1e-3, N),
}


def make_cycles(law, p, seed=0):
    rng = np.random.default_rng(seed)
    hit = rng.random(N) < 0.6
    log_weight = np.log(rng.choice([0.5, 1.5], N) * np.where(hit, p / 0.6, (1 - p) / 0.4))
    return rj.Cycles(law(rng), rng.random(N) < p), rj.Cycles(law(rng), hit, log_weight)


MEMBERS = [make_cycles(law, p) for law in LAWS.values() for p in (0.05, 1e-3)]
BATCH = jax.tree.map(lambda *x: np.stack(x), *MEMBERS)
by_every_cycle = Jitted(binned.by_every_cycle, ["quantity", "method"]).once


def assert_as_from_every_cycle(quantity, at, method):
    function = getattr(estimators, quantity)
    found = jax.jit(jax.vmap(lambda *cycles: function(*cycles, at, method=method)))(*BATCH)
    assert not np.any(found.status)
    for member, value, low in zip(MEMBERS, found.value, found.low, strict=True):
        exact = by_every_cycle(*member, at, z_score(0.95), quantity, Method(method))
        assert_close(value, exact.value, binned.TOLERANCE)
        assert_close(low, exact.low, 0.01)


def test_the_cdf_is_within_the_tolerance_at_every_time():
    assert_as_from_every_cycle("cdf", TIMES, "renewal")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "at", "method"),
    [("sf", TIMES[:8], "corrected_root"), ("cte", np.array([1e-3, 0.5, 0.99]), "convolution")],
)
def test_so_are_the_other_quantities(quantity, at, method):
    assert_as_from_every_cycle(quantity, at, method)


def test_long_times_come_from_the_bins_and_short_ones_would_be_wrong():
    crude, weighted = MEMBERS[1]
    method = Method("renewal", tail=False, tolerance=binned.TOLERANCE)

    def readings(times):
        how = {"grid": binned.GRID, "top": 32.0}
        sample = Sample(tally(crude, **how), tally(weighted, misses=False, **how))
        return jax.vmap(lambda t: read(sample, t, method, ("hazard",)))(times)

    times = np.array([0.3, 100.0, 1e4])
    found = Jitted(readings).once(times)
    exact = by_every_cycle(crude, weighted, times, 2.0, "cdf", Method("renewal", tail=False))
    gaps = np.abs(-np.expm1(-found.spreads["hazard"].value) / exact.value - 1)
    assert found.status.tolist() == [TOO_COARSE, OK, OK]
    assert gaps[0] > binned.TOLERANCE > gaps[1:].max()


def test_a_failure_keeps_to_its_own_member_and_gradients_are_exact():
    crude, weighted = MEMBERS[0]

    def chance(stretch, hit):
        stretched = rj.Cycles(crude.length * stretch, crude.hit)
        hits = rj.Cycles(weighted.length, hit, weighted.log_weight)
        return estimators.cdf(stretched, hits, 30.0, method="exponential").value

    hits = np.stack([weighted.hit, np.zeros(N, bool)])
    rate = np.mean(weighted.hit * np.exp(weighted.log_weight)) / crude.length.mean()
    values = jax.vmap(chance, (None, 0))(1.0, hits)
    assert_close(values[0], -np.expm1(-30 * rate), 1e-10)
    assert np.isnan(values[1])
    slope = jax.grad(lambda x: jax.vmap(chance, (None, 0))(x, hits[:1])[0])(1.0)
    assert_close(slope, -30 * rate * np.exp(-30 * rate), 1e-10)


@pytest.mark.parametrize("most", [1, 4, 100])
def test_chunks_change_nothing(most):
    def function(x, y):
        return {"sum": jnp.sum(x * y), "same": y}

    def nested(f):
        return jax.jit(jax.vmap(jax.vmap(f, (0, None)), (None, 0)))(x, y)

    x, y = np.arange(33.0).reshape(11, 3), np.arange(15.0).reshape(5, 3)
    found = nested(in_chunks(function, most))
    np.testing.assert_array_equal(found["sum"], y @ x.T)
    np.testing.assert_array_equal(found["same"], np.repeat(y[:, None], 11, 1))
