"""The tables from which a study draws whole cycles, against matrix formulas for their law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import special
from support import SIGMAS, assert_close, assert_mean, lazy_chain, z_of_mean

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import replaced
from regenjax.calls.study import design, workers
from regenjax.calls.study.outcome import OFF_GRID
from regenjax.estimators.grid import Grid
from regenjax.estimators.reading import Method, read
from regenjax.estimators.sample import CAPPED, exact_sample
from regenjax.estimators.tally import add, tally
from regenjax.kernels.outcome import HIT, MISS
from regenjax.kernels.simulate import compile_model
from regenjax.kernels.tables import cycle_table, erlang
from regenjax.kernels.tables.cycle_draws import Tables, draw_tallies
from regenjax.models import HRMS, MM1, Chain
from regenjax.planning.plan import make_plan
from regenjax.planning.problem import Problem
from regenjax.samplers import BalancedFailureBiasing, Crude, RateSwap
from regenjax.samplers.base import listed_log_proposal

U64 = np.uint64
SYSTEM = HRMS([3, 4], min_up=1, failure_rate=[0.2, 0.13])
BIASING = BalancedFailureBiasing(0.5)


def matrices(model, sampler):
    """Jump probabilities and their proposals, over the states and the target; and the exit rates."""
    listing = Survey.of(model).listing
    proposal = np.exp(listed_log_proposal(model, sampler, listing))
    return *(
        listing.matrix(x).toarray() for x in (listing.probability, proposal)
    ), listing.exit_rate


def hit_sum(jumps, factor=1.0):
    """Over the cycles that hit, the sum of the products of `jumps` and of each state's `factor`."""
    step = (jumps[:-1].T * factor).T
    return step[0, -1] + step[0, 1:-1] @ np.linalg.solve(
        np.eye(len(step) - 1) - step[1:, 1:-1], step[1:, -1]
    )


def table_of(model, sampler, holding):
    paths = compile_model(survey := Survey.of(model), sampler, holding)
    table = cycle_table.build_cycle_table(survey, sampler, holding, paths.rows)
    return Tables(table, paths, None if holding == "expected" else erlang.erlang_table())


def chances(cells):
    """The probability with which an alias table gives each entry."""
    size = len(cells)
    alias, threshold = (cells & U64(size - 1)).astype(int), cells & ~U64(size - 1)
    leaves = (~threshold + 1.0) / 2.0**64
    return (threshold / 2.0**64 + np.bincount(alias, leaves, size)) / size


def design_for(model, sampler=None, methods=("renewal",), times=(50.0,), **options):
    problem = Problem.of(Survey.of(model), options.get("regeneration"), options.get("max_steps"))
    plan = make_plan(problem, sampler, True)
    named = {str(method): method for method in methods}
    questions = design.Questions(200, np.array(times), np.zeros(0), named, 1.96, False)
    return design.make_design(plan, design.pilot_for(plan, 0), 0, questions, 0.5)


def test_erlang_sums_have_both_tails_to_a_millionth(x64):
    rng, size = np.random.default_rng(0), 300_000
    shape, upper = rng.integers(1, erlang.SHAPES, size, np.int32), rng.integers(0, 2, size, U64)
    shape[:30_000] = 1
    whole = (2.0 ** rng.uniform(-1, 52, size)).astype(U64)
    bits, tail = whole << U64(12) | upper, (whole + 0.5) * 2.0**-53

    @jax.jit
    def draw(table, shape, bits):
        return erlang.draw(table, erlang.place(shape, bits), bits)

    sums = np.asarray(draw(erlang.erlang_table(), shape, bits))
    found = np.where(upper, special.gammaincc(shape, sums), special.gammainc(shape, sums))
    assert_close(found, tail, 1e-6)
    assert not np.any(draw(erlang.erlang_table(), 0 * shape, bits))


@pytest.mark.parametrize("seldom", [1e-3, 1e-12])
def test_the_entries_have_the_law_of_a_cycle_even_by_a_move_that_is_seldom_made(x64, seldom):
    rates = np.zeros((4, 4))
    rates[0, 1], rates[1, [0, 2, 3]], rates[2, 0] = 0.01, [2.0, 1.0, seldom], 2.5
    table = table_of(Chain.from_rates(rates, target=[3]), Crude(), "sampled").cycles
    common, rare = chances(table.common.cells), chances(table.rare.cells)
    outcome = np.where(np.arange(len(common)) < table.common.first_hit, MISS, HIT)
    row = np.append(outcome[1:], table.rare.entries[:, 0])
    ticks = np.append(table.common.weight[1:] % erlang.SHAPES, table.rare.entries[:, 1])
    chance = np.append(common[1:], common[0] * rare)
    assert table.lead == 100
    assert chance[row > HIT].sum() < 1e-8
    generator = rates[1:3, 1:3] - np.diag(rates[1:3].sum(axis=1))
    for end, into in ((MISS, rates[1:3, 0]), (HIT, rates[1:3, 3])):
        for t in (1e-3, 0.1, 1.0):
            reached = np.linalg.solve(generator, scipy.linalg.expm(generator * t) - np.eye(2))
            found = chance[row == end] @ special.gammainc(ticks[row == end], t / table.tick)
            assert_close(found, reached[0] @ into, 1e-6)


def sum_up(cycles, **options):
    return [tally(cycles, misses=False, grid=Grid(3, 14), top=1024.0, **options)]


@functools.partial(jax.jit, static_argnames=("holding", "count"))
def tallies_of(tables, keys, max_steps, holding, count=500):
    def one(key):
        return draw_tallies(tables, key, count, max_steps, holding, sum_up)[0]

    return jax.lax.map(jax.vmap(one), keys)


@pytest.fixture(params=["few", "many"])
def rare_cycles(request, monkeypatch):
    """With a tiny common table and a short search, many cycles are rare, and many unfinished."""
    if request.param == "many":
        monkeypatch.setattr(cycle_table, "LEAST_COMMON", 5e-3)
        monkeypatch.setattr(
            cycle_table, "_deepest_search", lambda *a: cycle_table._search(*a, 0.01)
        )
    return request.param


@pytest.mark.parametrize(
    "holding", ["both", *(pytest.param(h, marks=pytest.mark.slow) for h in ("sampled", "expected"))]
)
def test_tallies_have_the_law_of_independent_cycles(x64, rare_cycles, holding):
    tables, (jumps, proposal, rates) = table_of(SYSTEM, BIASING, holding), matrices(SYSTEM, BIASING)
    assert (tables.cycles.rare_share > 0.25) == (rare_cycles == "many")
    keys = jax.random.split(jax.random.key(0), (60, 50))
    found = jax.device_get(tallies_of(tables, keys, 10**5, holding))
    assert np.all(found.count == 500)
    assert not found.capped.any()
    scale, hit = np.exp(found.log_scale) / 500, found.hit
    share = hit_sum(proposal)
    assert_mean(found.hits, 500 * share)
    assert_mean((found.hits - 500 * share) ** 2, 500 * share * (1 - share))
    p, squared = hit_sum(jumps), hit_sum(jumps**2 / np.where(proposal > 0, proposal, 1))
    assert_mean(hit.mass.sum(axis=-1) * scale, p)
    assert_mean((hit.mass.sum(axis=-1) * scale - p) ** 2, (squared - p * p) / 500)
    assert_mean(hit.square.sum(axis=-1) * scale**2 * 500, squared)

    def transform(s):
        holds = rates / (rates + s)
        return hit_sum(jumps, np.append(1.0, holds[1:]) if holding == "both" else holds)

    if holding != "sampled":
        assert_mean(hit.control * scale, (transform(-1e-6) - transform(1e-6)) / 2e-6)
    if holding != "expected":
        for s in (0.1, 1.0, 4.0):
            values = np.sum(hit.mass * np.exp(-s * hit.points), axis=-1) * scale
            assert_mean(values, transform(s))
        assert abs(z_of_mean(values, transform(4.0 * 1.05))) > SIGMAS


def test_a_replication_depends_on_its_key_alone_and_a_capped_cycle_is_counted(x64, rare_cycles):
    tables, keys = table_of(SYSTEM, BIASING, "both"), jax.random.split(jax.random.key(1), (60, 50))
    first, second = (tallies_of(tables, k, 10**5, "both") for k in (keys, keys.T.reshape(60, 50)))
    assert_close(np.reshape(second.hit.control, (50, 60)).T, first.hit.control, 1e-12)
    capped = tallies_of(tables, keys, 1, "both")
    assert np.sum(capped.capped) > 0
    assert np.all(capped.hits <= first.hits)
    assert np.all(capped.hits + capped.capped >= first.hits)


def test_tallies_add_up(x64):
    rng = np.random.default_rng(0)
    rest, expected = rng.exponential(size=(2, 40))
    times = {"lead": 1.0, "rest": rest, "expected_rest": expected, "holding": "both"}
    cycles = rj.Cycles(rest + 1, rng.random(40) < 0.7, rng.normal(size=40) - 600, **times)
    of = jax.jit(lambda used: tally(cycles, grid=Grid(1, 4), top=16.0, used=used))
    early = np.arange(40) < 15
    parts, whole = jax.device_get((of(early), of(~early))), of(early | ~early)
    for found, truth in zip(*map(jax.tree.leaves, (add(*parts), whole)), strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_whole_cycles_serve_only_where_they_are_right_and_pay(x64):
    def served(*args, **options):
        made = design_for(*args, **options)
        return [getattr(made.tables, name) is not None for name in made.programs.present()]

    queue, lazy = MM1(0.5, 1.0, 10), lazy_chain()[0]
    assert served(queue, RateSwap()) == served(queue, RateSwap(), max_steps=10**6) == [True] * 2
    assert served(queue, RateSwap(), max_steps=5000) == [False] * 2
    assert served(queue, RateSwap(), methods=[lambda c, w, t: t]) == [False] * 2
    assert served(MM1(0.5, 1.0, 200), RateSwap()) == [True, False]
    assert served(lazy) == [False] * 2
    assert served(lazy, methods=["classical"], times=()) == [True] * 2


@pytest.mark.slow
def test_failures_are_reported_and_an_accelerators_program_agrees(x64, monkeypatch):
    made, indices = design_for(SYSTEM, BIASING, ["exponential"]), np.arange(400).reshape(2, -1)
    assert made.tables.present().keys() == made.programs.present().keys()
    run = jax.jit(workers.replicate_many)
    plain = run(made, indices)
    assert np.mean(plain.status == 0) > 0.99
    for change, status in (({"top": 0.25}, OFF_GRID), ({"max_steps": 0}, CAPPED)):
        outcome = run(replaced(made, **change), indices)
        assert np.any(outcome.status == status)
        assert np.all(np.isnan(outcome.value)[np.asarray(outcome.status) == status])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    side_by_side = jax.jit(lambda *a: workers.replicate_many(*a))(made, indices)
    assert_close(side_by_side.value, plain.value, 1e-6)


@pytest.mark.slow
def test_a_change_of_rate_compiles_nothing(compilations):
    def study(rate):
        setting = {"sampler": BIASING, "crude_fraction": 0.5, "methods": ["classical"]}
        return rj.study(HRMS([3, 4], min_up=1, failure_rate=[rate, 0.13]), 64, 1000, **setting)

    study(0.2)
    with compilations() as seen:
        study(0.17)
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("case", ["opening", "discrete"])
def test_studies_from_whole_cycles_are_unbiased_and_cover(case):
    model, options = lazy_chain()[0], {}
    if case == "opening":
        model, options = MM1(0.5, 1.0, 8), {"regeneration": 1, "times": [30.0, 1000.0]}
    found = rj.study(model, 1000, methods=["renewal"], **options)
    for scores in [found.mean, found.cdf][: 1 + len(options) // 2]:
        bias = scores.interval("bias", "renewal")
        assert np.all(np.abs(bias.value) < SIGMAS * bias.stderr)
        assert np.all(scores.coverage["renewal"] > 0.95 - SIGMAS * np.sqrt(0.95 * 0.05 / 1000))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exponential", "convolution", "corrected", "gamma"])
def test_a_closed_forms_variance_is_the_same_through_its_parameters(x64, name):

    model = MM1(0.01, 1.0, 100)  # p is 1e-198, whose square is 0
    cycles = [
        rj.simulate(model, s, jax.random.key(0), 2000, holding="both")
        for s in (Crude(), RateSwap())
    ]

    @jax.jit
    def both(t):
        sample, wanted = exact_sample(*cycles), (("hazard",), ("hazard", "mean"))
        return [read(sample, t, Method(name), x).spreads["hazard"] for x in wanted]

    for t in (500.0, 1e199):
        chained, direct = both(jnp.asarray(t))
        assert direct.crude > 0
        assert_close(chained, direct, 1e-6)
