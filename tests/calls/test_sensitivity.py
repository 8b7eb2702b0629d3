"""Derivatives by a model's parameters, against the exact law and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import SIGMAS, Shocks, assert_near

import regenjax as rj
from regenjax.models import HRMS, Chain
from regenjax.samplers import Twist


def finite_difference(model, name, direction, question):
    def at(step):
        return question(
            rj.solve(dataclasses.replace(model, **{name: getattr(model, name) + step * direction}))
        )

    step = 1e-4 * np.min(getattr(model, name))
    return (at(step) - at(-step)) / (2 * step)


@pytest.mark.slow
def test_sensitivities_match_finite_differences_of_the_exact_law():
    model, times = HRMS([3, 4], 2, [0.01, 0.05], 1.0), np.array([2.0, 500.0])
    found = rj.sensitivity(model, times=times, quantiles=[0.5])
    questions = {
        "mean": lambda law: law.mean(),
        "cdf": lambda law: law.cdf(times),
        "quantile": lambda law: law.quantile([0.5]),
    }
    for quantity, question in questions.items():
        truth = np.stack(
            [finite_difference(model, "failure_rate", d, question) for d in np.eye(2)], axis=-1
        )
        assert_near(getattr(found, quantity)["failure_rate"], truth, 0.02)
        assert_near(
            getattr(found, quantity)["repair_rate"],
            finite_difference(model, "repair_rate", 1, question),
            0.05,
        )
    frame = found.to_frame()
    assert frame.shape[0] == 12
    row = frame[(frame.quantity == "mean") & (frame.parameter == "repair_rate")].iloc[0]
    elasticity = finite_difference(model, "repair_rate", 1.0, lambda law: np.log(law.mean()))
    assert abs(row.elasticity - elasticity) < SIGMAS * row.elasticity_stderr
    assert repr(found).splitlines()[2].startswith("failure_rate[1]")
    labels = rj.plot.sensitivity(found).get_yticklabels()
    assert labels[-1].get_text() == "failure_rate[1]"


@pytest.mark.slow
def test_sensitivities_of_a_discrete_chain_are_named_by_their_moves():
    matrix = np.array([[0.9, 0.1, 0], [0.3, 0.69, 0.01], [0, 0, 1]])
    found = rj.sensitivity(Chain.from_probabilities(matrix, "c", names="abc"), 50_000)

    def mean(entries):  # a row is normalised after the change
        rows = jnp.zeros((3, 3)).at[np.nonzero(matrix)].set(entries)
        return jnp.linalg.solve(
            np.eye(2) - (rows / rows.sum(1, keepdims=True))[:2, :2], np.ones(2)
        )[0]

    truth = np.asarray(jax.grad(mean)(matrix[np.nonzero(matrix)]))
    rates = found.mean["rates"]
    assert np.all(
        np.abs(rates.value - truth)[:5] < SIGMAS * rates.stderr[:5] + 1e-4 * np.abs(truth[:5])
    )
    assert "'b' to 'c'" in repr(found)


STRENGTH = 3.0
P = scipy.stats.norm.sf(STRENGTH)


@pytest.mark.slow
def test_sensitivities_of_a_repaired_pair_have_their_closed_form():
    """The mean is about 1 / (2 rate ** 2 E[repair]), and T is all but exponential."""
    repair = rj.distributions.Lognormal(0.0, 0.5)
    model = rj.models.HRMS([2], 1, [1e-6], repair_time=repair, spares=0, names=["pump"])
    mean = 0.5e12 / np.exp(0.125)
    found = rj.sensitivity(model, times=[mean], quantiles=[0.5])
    for name, slope in (
        ("failure_rate", -2e6),
        ("repair_time.mu", -1),
        ("repair_time.sigma", -0.5),
    ):
        assert_near(found.mean[name], slope * mean, 0.05)
        assert_near(found.cdf[name], -slope / np.e, 0.05)
        assert_near(found.quantile[name], slope * mean * np.log(2), 0.05)
    ranked = [line.split()[0] for line in repr(found).splitlines()[2:5]]
    assert ranked == ["failure_rate[pump]", "repair_time.mu", "repair_time.sigma"]
    assert np.isnan(found.mean["spare_failure_rate"].value)
    assert ["spare_failure_rate are NaN" in warning for warning in found.warnings] == [True]


def test_the_sensitivity_to_a_threshold():
    found = rj.sensitivity(Shocks(), 200_000, sampler=Twist(3.0))
    assert_near(found.mean["strength"], scipy.stats.norm.pdf(STRENGTH) / P**2, 0.02)


@pytest.mark.slow
def test_sensitivities_near_load_1():
    def mean(rate):  # from the first arrival
        return rj.solve(rj.models.MM1(rate, 1.0, 100)).mean() - 1 / rate

    exponential = rj.distributions.Exponential
    found = rj.sensitivity(rj.models.GG1(exponential(0.95), exponential(1.0), 100), 40_000)
    assert_near(found.mean["interarrival.rate"], (mean(0.95001) - mean(0.94999)) / 2e-5, 0.2)


@pytest.mark.slow
def test_a_law_whose_mean_lies_in_rare_draws_is_warned_of():
    gaps = rj.distributions.Hyperexponential([1 - 1e-7, 1e-7], [0.5, 0.5e-7])
    model = rj.models.GG1(gaps, rj.distributions.Exponential(1.0), 8)
    assert "rare_draws" in [warning.kind for warning in rj.sensitivity(model, 6400).warnings]


@pytest.mark.slow
def test_a_budget_repeats_the_run_until_it_is_met():
    def largest(found):
        rows = found.to_frame()
        return rows.loc[rows.elasticity.abs().idxmax()]

    model = rj.models.MM1(0.5, 1.0, 10)
    wanted = 0.4 * abs(
        (first := largest(rj.sensitivity(model))).elasticity_stderr / first.elasticity
    )
    found = rj.sensitivity(model, relative_error=wanted)
    row = largest(found)
    assert row.elasticity_stderr < wanted * abs(row.elasticity)
    assert not found.warnings
    higher, lower = (rj.solve(rj.models.MM1(0.5 + x, 1.0, 10)).mean() for x in (1e-6, -1e-6))
    assert_near(next(iter(found.mean.values())), (higher - lower) / 2e-6)
    for budget in ({"cycles": 200_000}, {"seconds": 1e-3}):
        short = rj.sensitivity(model, relative_error=wanted, **budget)
        assert [warning.kind for warning in short.warnings] == ["budget_spent"]
