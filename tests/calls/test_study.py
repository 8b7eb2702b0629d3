import csv
import errno
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings, strategies as st
from reference import CASES
from support import SIGMAS, Walk, assert_close, pairs

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import replaced
from regenjax.calls.study import design, replication, workers
from regenjax.calls.study.moments import Moments
from regenjax.calls.study.options import LAW_METHODS
from regenjax.estimators import bootstrap
from regenjax.estimators.sample import exact_sample
from regenjax.kernels.lanes import lane_count
from regenjax.kernels.simulate import stepper_for
from regenjax.kernels.tables.path_table import PathTable
from regenjax.models import MM1, Cascade
from regenjax.planning.plan import make_plan
from regenjax.planning.problem import Problem
from regenjax.runner.strata import Strata
from regenjax.samplers import Crude, RateSwap

CASE = CASES["mm1_0.5_5"]
TIMES, EXACT = (x[1:] for x in pairs(CASE["cdf"]))
HOSTILE = "=cmd|'<b>$x$'"


def by_hand(crude, weighted, times):
    """The exponential estimator, as a user would write it."""
    mean = crude.length.mean() / jnp.mean(weighted.hit * jnp.exp(weighted.log_weight))
    return {"cdf": -jnp.expm1(-times / mean), "mean": mean}


def small(replications=40, model=CASE["model"], **options):
    """One cheap configuration, so that the tests share a compilation."""
    setting = {"cycles": 400, "times": TIMES, "methods": {HOSTILE: by_hand}, "chunk": 4}
    return rj.study(model, replications, **setting | {"crude_fraction": 0.5} | options)


@pytest.fixture(scope="module")
def large():
    methods = {
        name: name for name in ("exponential", "convolution", "gamma", "bootstrap", "renewal")
    }
    setting = {"sampler": RateSwap(), "crude_fraction": 0.5, "conditional": False}
    return rj.study(CASE["model"], 2000, 10_000, TIMES, methods | {"mine": by_hand}, **setting)


@pytest.mark.slow
def test_biases_are_the_limits_less_the_truth(large):
    limits = {name: np.array(values[1:]) for name, values in CASE["limits"].items()}
    for method in ("exponential", "convolution", "gamma", "bootstrap", "renewal"):
        bias = large.cdf.interval("bias", method)
        assert np.all(
            np.abs(bias.value - (limits.get(method, EXACT) - EXACT)) < SIGMAS * bias.stderr
        )
        assert np.all(bias.stderr < 2e-4)
        assert_close(
            large.mse[method], large.bias[method] ** 2 + large.variance[method] * 1999 / 2000, 1e-9
        )


@pytest.mark.slow
def test_coverage_is_nominal_unless_there_is_bias(large):
    allowed = SIGMAS * np.sqrt(0.95 * 0.05 / 2000)
    for method in ("renewal", "bootstrap"):
        assert np.all(np.abs(large.coverage[method] - 0.95) < allowed)
    assert abs(large.mean.coverage["renewal"] - 0.95) < allowed
    assert large.coverage["exponential"][0] == 0
    assert 0 < large.cdf.interval("coverage", "exponential").high[0] < 0.002


@pytest.mark.slow
def test_a_users_method_shares_the_cycles(large):
    assert_close(large.bias["mine"], large.bias["exponential"], 1e-7)
    assert "mine" not in large.coverage
    paired = large.cdf.difference("bias", "renewal", "exponential")
    assert_close(paired.value, large.bias["renewal"] - large.bias["exponential"], 1e-7)
    assert_close(paired.value, -large.cdf.difference("bias", "exponential", "renewal").value, 1e-14)
    assert paired.stderr[1] < large.cdf.interval("bias", "renewal").stderr[1] / 3


@pytest.mark.slow
def test_the_bootstrap_adds_binomial_noise(large):
    added = large.cdf.difference("mse", "bootstrap", "renewal")
    assert np.all(np.abs(added.value - EXACT * (1 - EXACT) / 10_000) < SIGMAS * added.stderr)


@pytest.mark.slow
def test_the_bootstraps_shortcut_has_the_law_of_resampling(x64):
    key, count, repeats = jax.random.key(0), 200, 400
    cycles = [
        rj.simulate(CASE["model"], s, jax.random.key(i), 300)
        for i, s in enumerate((Crude(), RateSwap()))
    ]
    sample, knots = exact_sample(*cycles), np.geomspace(1e-2, 3000, 192)
    keys = jax.random.split(key, (3, repeats))
    resampled = np.asarray(
        jax.jit(bootstrap.resample, static_argnums=2)(sample, key, count * repeats)[0]
    )
    drawn = np.asarray(
        jax.jit(replication.draw_times, static_argnums=3)(
            keys[0, 0], sample, knots, count * repeats
        )
    )
    assert scipy.stats.ks_2samp(resampled, drawn).pvalue > 1e-5
    assert scipy.stats.ks_2samp(resampled, 1.06 * drawn).pvalue < 1e-5
    times, cdf = TIMES[::-1], np.array([np.mean(drawn <= t) for t in TIMES[::-1]])
    shortcut = np.asarray(
        jax.vmap(lambda k: replication.draw_shares(k, jnp.array(cdf), times, count))(keys[1])
    )
    counted = (resampled.reshape(repeats, count, 1) <= times).sum(axis=1)
    for mix in ([1, 0, 0], [0, 0, 1], [1, -1, 0], [0, 1, 1]):  # the joint law, too
        assert scipy.stats.ks_2samp(shortcut @ mix, counted @ mix).pvalue > 1e-5


@pytest.mark.slow
def test_default_intervals_cover_for_every_quantity():
    case = CASES["hrms_5_eps0.0001"]
    found = rj.study(
        case["model"], 1000, times=[case["mean"]], quantiles=[0.9], methods=["renewal"]
    )
    for scores in (found.mean, found.cdf, found.quantile, found.cte):
        assert np.all((scores.coverage["renewal"] >= 0.93) & (scores.coverage["renewal"] <= 0.97))
    assert found.warnings == []


@pytest.mark.slow
def test_a_study_of_the_mean_in_discrete_time():
    setting = {"sampler": rj.samplers.BalancedFailureBiasing(0.5), "crude_fraction": 0.5}
    found = rj.study(Cascade(0.1, 100), 2000, methods=["classical", "split"], **setting)
    truths = {"classical": 2 * 0.09 * 99**2 / 0.01 + 2 * 119**2, "split": (0.72 + 6.48) / 0.01}
    for method, truth in truths.items():
        variance = found.mean.interval("variance", method)
        assert abs(variance.value - truth / 10_000) < SIGMAS * variance.stderr


@pytest.mark.slow
def test_failed_replications_are_counted():
    found = small(200, MM1(0.2, 1.0, 5), sampler=Crude())
    chance = (1 - rj.solve(MM1(0.2, 1.0, 5)).hit_probability()) ** 200
    failed = found.failures[HOSTILE]["no weighted cycle hit"]
    assert abs(failed - 200 * chance) < SIGMAS * np.sqrt(200 * chance * (1 - chance))
    assert any(f"In {failed} of 200 replications" in warning for warning in found.warnings)


def assert_same(first, second):
    assert first.replications == second.replications
    for metric in ("bias", "variance", "mse"):
        assert_close(getattr(first, metric)[HOSTILE], getattr(second, metric)[HOSTILE], 1e-6)


def test_a_study_can_be_extended_saved_and_exported(tmp_path):
    path = tmp_path / "study.rj"
    small(13, checkpoint=path)
    extended = small(40, checkpoint=path)
    assert_same(extended, small(40))
    assert_same(extended, rj.Study.load(path))
    assert_same(extended, small(40, checkpoint=path))
    assert not np.allclose(small(40, seed=1).bias[HOSTILE], extended.bias[HOSTILE])
    extended.to_csv(tmp_path / "scores.csv")
    rows = list(csv.DictReader((tmp_path / "scores.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == [f"'{HOSTILE}"] * 4
    assert [float(row["mse"]) for row in rows] == extended.to_frame()["mse"].tolist()
    assert "<b>" not in extended._repr_html_()
    assert HOSTILE in repr(extended)


def test_a_checkpoint_resumes_after_an_upgrade_that_changes_the_draws(tmp_path):
    path, older = tmp_path / "study.rj", small(13)
    older._header["environment"]["jax"] = "0.9.0"
    older._arrays["first"] = older._arrays["first"] * 1.1
    older.save(path)
    assert_same(small(40, checkpoint=path), small(40))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed differs"),
        ({"cycles": 500}, "cycles differs"),
        ({"model": MM1(0.6, 1.0, 5)}, "model differs"),
        ({"model": MM1(0.5, 1.0, 6)}, "model differs"),
        ({"sampler": RateSwap()}, "sampler differs"),
        ({"replications": 10}, "already holds 40"),
        ({"truth": {"cdf": EXACT / 2}}, "true values differ"),
        ({"methods": {HOSTILE: lambda crude, weighted, times: times * 0}}, "code"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_untouched(tmp_path, change, message):
    small(checkpoint=(path := tmp_path / "study.rj"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        small(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_damage_is_refused_or_harmless(tmp_path):
    whole = small(checkpoint=(path := tmp_path / "study.rj"))
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(0, len(content), 300):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_same(rj.Study.load(path), whole)  # a byte of the zip that holds no data
        except ValueError:
            refused += 1
    assert refused > 200
    for damaged in (b"", b"notes", content[:-30]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            small(checkpoint=path)
        assert path.read_bytes() == damaged


@pytest.mark.parametrize("accident", ["full disk", "interrupt"])
def test_an_accident_loses_nothing(tmp_path, monkeypatch, accident):
    path = tmp_path / "study.rj"
    small(13, checkpoint=path)
    rounds = workers.Workers.rounds

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def interrupted(self, first, end):
        yield from rounds(self, first, min(end, 30))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(
            *(
                (os, "fsync", no_space)
                if accident == "full disk"
                else (workers.Workers, "rounds", interrupted)
            )
        )
        with pytest.raises((OSError, KeyboardInterrupt)):
            small(checkpoint=path)
    assert os.listdir(tmp_path) == ["study.rj"]
    assert rj.Study.load(path).replications == (13 if accident == "full disk" else 30)
    assert_same(small(checkpoint=path), small())


def test_the_chunk_and_the_devices_change_nothing():
    assert_same(small(chunk=7, devices=jax.devices()[:1]), small())


def test_the_bar_shows_the_time_left(capsys):
    small(progress=True)
    assert "40/40 [00:00<00:00" in capsys.readouterr().err.replace("00:01", "00:00")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["gama"]}, "'gamma'"),
        ({"methods": [lambda c, w, t: t, lambda c, w, t: t]}, "share a name"),
        ({"methods": [lambda c, w, t: t[:1]]}, r"must have shape \(3,\)"),
        ({"truth": {"mean": 114.0}}, "cdf.*3 value"),
        ({"replications": 1}, "at least 2"),
        ({"checkpoint": "no/such/folder/study.rj"}, "folder"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        small(**options)


@pytest.mark.parametrize("tabled", [True, False])
@pytest.mark.slow
def test_replications_lower_for_cuda_with_no_host_callback(x64, tabled):
    plan = make_plan(Problem(Survey.of(CASE["model"])), RateSwap(), True)
    questions = design.Questions(
        1000,
        TIMES,
        np.array([0.5]),
        {m: m for m in LAW_METHODS[: 6 if tabled else 1]},
        1.96,
        True,
    )
    made = design.make_design(plan, design.pilot_for(plan, 0), 0, questions, 0.5)
    assert isinstance(made.programs.misses, PathTable)
    if not tabled:
        made = replaced(
            made,
            programs=Strata(*(stepper_for(CASE["model"], s) for s in (Crude(), RateSwap()))),
            tables=Strata(None, None),
        )
    exported = jax.export.export(
        jax.jit(lambda x: tuple(workers.replicate_many(made, x))), platforms=["cuda"]
    )
    text = exported(np.zeros((2, 8), np.uint32)).mlir_module()
    assert "stablehlo.while" in text
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name]


def test_lanes_follow_the_back_end():
    assert lane_count(10**6, 256, "gpu") == 65_536 > lane_count(10**6, 256, "cpu") >= 1024


@pytest.mark.slow
def test_an_accelerators_chunk_fits_with_the_estimators_arrays(x64):
    plan, device = make_plan(Problem(Survey.of(CASE["model"])), None, True), jax.devices()[0]
    questions = design.Questions(
        2000, np.geomspace(1, 1e4, 50), np.zeros(0), {"renewal": "renewal"}, 1.96, True
    )
    made = design.make_design(plan, design.pilot_for(plan, 0), 0, questions, 0.5)
    chunk = workers.fitting_chunk(made, device, 16 * 2**30)
    assert 2 * 2**30 < workers.planned_bytes(made, chunk, device) < 12 * 2**30


@pytest.mark.slow
def test_the_chunk_is_halved_when_memory_runs_out(monkeypatch):
    run, chunks = workers._sharded, set()

    def small_device(design, indices, mesh):
        chunks.add(indices.shape[1])
        if indices.shape[1] > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(design, indices, mesh)

    options = {"replications": 200, "cycles": 500, "methods": ["split"]}
    whole = rj.study(CASE["model"], chunk=8, **options)
    monkeypatch.setattr(workers, "_sharded", small_device)
    assert_close(
        rj.study(CASE["model"], chunk=32, **options).mean.mse["split"],
        whole.mean.mse["split"],
        1e-9,
    )
    assert chunks == {32, 16, 8}


@settings(max_examples=30, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32), st.integers(0, 50))
def test_merged_moments_are_those_of_the_whole(seed, cut):
    values = 1e6 + np.random.default_rng(seed).exponential(size=50)
    merged = Moments.of(np.append(values[:cut], np.nan)).merge(Moments.of(values[cut:]))
    assert_close(merged[2:], [np.sum((values - values.mean()) ** k) for k in (2, 3, 4)], 1e-6)


@pytest.mark.slow
def test_a_study_of_a_very_precise_estimator_shows_no_bias_of_its_own():
    times = [1e6, 1e14]
    found = rj.study(rj.load("example:hrms"), 400, times=times, methods=["renewal"])
    bias = found.cdf.interval("bias", "renewal")
    assert np.all(bias.stderr < 1e-7 * found.cdf.truth)
    assert np.all(np.abs(bias.value) < 4.5 * bias.stderr)
    assert np.all(np.abs(found.coverage["renewal"] - 0.95) < 4.5 * np.sqrt(0.95 * 0.05 / 400))
    assert len(repr(found).splitlines()) == 3 + len(times)
    ax = rj.plot.bias(found)
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "relative bias of the cdf")
    assert_close(ax.lines[0].get_ydata(), bias.value / found.cdf.truth, 1e-12)


@pytest.mark.slow
def test_users_code_may_close_over_arrays_that_are_tied_to_a_device():
    """JAX 0.12 passes those of over a kilobyte as arguments."""

    def study_with(ones):
        class Scaled(Walk):
            def transitions(self, n):
                states, rates = super().transitions(n)
                return states, rates * jnp.asarray(ones)[n]

            def all_states(self, limit):
                return None

        def lengths(crude, weighted, times):
            return {"mean": jnp.mean(jnp.asarray(ones)[crude.steps % 500] * crude.length)}

        options = {"methods": [lengths], "sampler": rj.samplers.Crude(), "truth": {"mean": 1.0}}
        return rj.study(Scaled(0.5, level=4), 8, 400, **options).mean.bias["lengths"]

    ones = np.ones(500, np.float32)
    assert_close(study_with(jax.device_put(ones, jax.devices()[0])), study_with(ones), 1e-9)
