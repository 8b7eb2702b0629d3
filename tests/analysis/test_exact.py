import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from hypothesis import given, settings, strategies as st
from reference import CASES, LISTED
from support import Walk, assert_close, lazy_chain, pairs

import regenjax as rj
from regenjax.analysis.solver import censored, sparse
from regenjax.analysis.solver.solution import Solution
from regenjax.models import HRMS, MM1, Cascade, Chain, Tandem
from regenjax.samplers import BalancedFailureBiasing, Crude, FromGuess, ZeroVarianceApprox


@pytest.mark.parametrize("name", LISTED)
def test_reference_values(name):
    case = CASES[name]
    law = rj.solve(case["model"])
    assert_close([law.mean(), law.hit_probability()], [case["mean"], case["p"]], 1e-8)
    for quantity in ("cdf", "quantile", "cte"):
        at, truth = pairs(case[quantity])
        assert_close(getattr(law, quantity)(at), truth, 1e-6)
    for side in ("miss", "hit"):
        assert_close([law.cycle_moment(k, hit=side == "hit") for k in range(4)], case[side], 1e-8)


def survival_in_120_digits(rates, t):
    with mpmath.workdps(120):
        generator = mpmath.matrix(rates.tolist())
        for i in range(len(rates)):
            generator[i, i] = 0
            generator[i, i] = -sum(generator[i, :])
        hit = mpmath.expm(generator * t)[0, len(rates) - 1]
        return float(hit), float(1 - hit)


@settings(max_examples=12, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([1e-6, 0.3, 20.0]))
def test_any_stiff_chain_matches_high_precision_arithmetic(seed, multiple):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-14, 2, (6, 6)) * (rng.random((6, 6)) < 0.3)
    rates += np.diag(10 ** rng.uniform(-14, 0, 5), 1) + np.diag(10 ** rng.uniform(-3, 2, 5), -1)
    rates[-1] = 0
    law = rj.solve(Chain.from_rates(rates, [5]))
    t = multiple * law.mean()
    assert_close([law.cdf(t), law.sf(t)], survival_in_120_digits(rates, t), 1e-6)


def test_a_chain_with_several_deep_wells():
    # A birth-death chain's mean is a sum of positive terms.
    up = np.tile([1e-7, 1e-7, 1e-7, 1.0, 1.0, 1.0], 3)
    down = np.tile([1.0, 1.0, 1.0, 1e-7, 1e-7, 1e-7], 3)
    passage = [1 / up[0]]
    for k in range(1, len(up)):
        passage.append((1 + down[k - 1] * passage[-1]) / up[k])
    chain = Chain.from_rates(np.diag(up, 1) + np.diag(down, -1), [len(up)])
    assert_close(rj.solve(chain).mean(), sum(passage), 1e-10)


def solved_afresh(model):
    return Solution(rj.solve(model)._times._listing)


def test_iteration_agrees_with_the_lu(monkeypatch):
    model, answers = HRMS([4, 5, 3], 2, [1e-9, 1e-6, 1e-12]), []
    for work in (np.inf, 0):
        monkeypatch.setattr(sparse, "DIRECT_WORK", work)
        exact = solved_afresh(model)
        tails = exact.inverted(0.1).cdf, exact.inverted(20 * exact.mean).sf
        answers.append([exact.mean, *tails, *exact.hitting])
    assert isinstance(exact.chain.solver, sparse.Iterative)
    assert exact.chain.solver.direct is None
    assert_close(*answers, 1e-8)


def test_one_factorisation_serves_many_times(monkeypatch):
    model, multiples = Tandem(0.26, [0.37, 0.37], 30), (0.2, 1, 10)
    exact, factorised = solved_afresh(model), []
    solver = exact.chain.system.solver
    monkeypatch.setattr(exact.chain.system, "solver", lambda x: factorised.append(x) or solver(x))
    found = [exact.inverted(multiple * exact.mean)[:4] for multiple in multiples]
    assert len(factorised) < 5
    monkeypatch.setattr(censored, "KRYLOV_NUMBERS", 0)
    plain = solved_afresh(model)
    assert_close(found, [plain.inverted(multiple * exact.mean)[:4] for multiple in multiples], 1e-8)


def test_both_far_tails_of_an_erlang_law():
    law = rj.solve(Chain.from_rates(sp.eye_array(201, k=1), [200]))
    truth, q = scipy.stats.gamma(200), np.array([1e-30, 0.5, 1 - 1e-12])
    assert_close(law.cdf([20, 100, 199]), truth.cdf([20, 100, 199]), 1e-7)
    assert_close(law.sf([201, 400, 900]), truth.sf([201, 400, 900]), 1e-7)
    assert_close(law.quantile(q), truth.ppf(q), 1e-7)
    assert_close(law.cte(q), 200 * scipy.stats.gamma(201).sf(truth.ppf(q)) / (1 - q), 1e-7)
    assert_close(law.moment(2), 200 * 201, 1e-12)


@pytest.mark.parametrize("epsilon", [0.1, 1e-5, 1e-12])
def test_the_cascade_is_a_shifted_geometric(epsilon):
    law = rj.solve(Cascade(epsilon, 100))
    t = np.array([101, 102, 102.5, 103, 1127, 1e5, 1e5 + 1, 3e6 + 1])
    log_sf = np.log1p(-epsilon) * (np.floor((t - 101) / 2) + 1)
    assert_close(law.cdf(t), -np.expm1(log_sf), 1e-8)
    assert_close(law.sf(t[:5]), np.exp(log_sf[:5]), 1e-8)
    assert law.cdf(100) == 0
    median = 101 + 2 * np.ceil(np.log(0.5) / np.log1p(-epsilon) - 1)
    assert_close([law.quantile(0.5), law.cte(0.5)], [median, median + 2 / epsilon], 1e-8)
    assert_close(law.mean(), 99 + 2 / epsilon, 1e-12)
    assert_close(law.moment(2), law.mean() ** 2 + 4 * (1 - epsilon) / epsilon**2, 1e-10)


def test_discrete_self_loops_take_a_step():
    chain, matrix = lazy_chain()
    times = [3, 10, 1000, 60_000]
    truth = [np.linalg.matrix_power(matrix[:3, :3], t)[0].sum() for t in times]
    assert_close(rj.solve(chain).sf(times), truth, 1e-8)


def test_edges_of_the_domain():
    law = rj.solve(MM1(2.0, 1.0, 1))
    assert law.hit_probability() == 1
    assert law.cdf([-1, 0, np.inf]).tolist() == [0, 0, 1]
    assert law.cdf([[1.0], [2.0]]).shape == (2, 1)
    assert_close([law.cdf(1e-200), law.sf(300)], [2e-200, np.exp(-600)], 1e-8)
    for q in (0, 1, 95, np.nan):
        with pytest.raises(ValueError, match="q must"):
            law.quantile(q)


def test_a_users_model_is_listed_by_search():
    assert_close(rj.solve(Walk(0.5)).mean(), 4072, 1e-12)


def test_what_is_too_large_is_refused():
    with pytest.raises(ValueError, match=r"too many states.*rj\.estimate"):
        rj.solve(CASES["hrms_20_types"]["model"])
    with pytest.raises(ValueError, match="64-bit floats cannot hold"):
        rj.solve(MM1(0.1, 1.0, 400)).mean()


def test_exact_variances():
    law = rj.solve(HRMS([5, 5, 5], 2, 1e-2))
    assert_close(law.relative_variance(ZeroVarianceApprox()), 1.217, 5e-4)
    assert_close(law.relative_variance(BalancedFailureBiasing(0.8)), 30.18, 5e-4)
    assert_close(law.relative_variance(Crude()), 1 / law.hit_probability() - 1, 1e-10)
    assert law.relative_variance(law.zero_variance_sampler()) < 1e-20
    cascade = rj.solve(Cascade(0.01, 10))
    assert_close(cascade.relative_variance(BalancedFailureBiasing(0.4)), 1 / 0.4 - 1, 1e-12)
    simple = rj.samplers.SimpleFailureBiasing(0.4)
    assert_close(cascade.relative_variance(simple), 1 / 0.4 - 1, 1e-12)


def test_infinite_variances():
    law = rj.solve(HRMS([5, 5, 5], 2, 0.1))
    assert law.relative_variance(ZeroVarianceApprox()) == np.inf
    assert law.relative_variance(BalancedFailureBiasing(0.8)) == np.inf
    blind = FromGuess(lambda failed: jnp.where(failed[0] > 0, -jnp.inf, 0.0))
    assert law.relative_variance(blind) == np.inf
