import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import CASES
from support import Bare, Walk, assert_close, assert_near, pairs

import regenjax as rj
from regenjax.models import Cascade
from regenjax.samplers import BalancedFailureBiasing, FromGuess, RateSwap, Tabular

TANDEM = CASES["tandem_25"]


@pytest.mark.parametrize("name", ["tandem_25", "tandem_100"])
def test_the_tandem_queue_is_solved_and_swapping_rates_fails(name):
    case = CASES[name]
    law = rj.solve(case["model"])
    assert_close([law.mean(), law.hit_probability()], [case["mean"], case["p"]], 1e-8)
    assert law.relative_variance(RateSwap()) == np.inf


@pytest.mark.slow
def test_a_learned_sampler_is_good_and_survives_a_file(tmp_path):
    model = CASES["tandem_100"]["model"]
    tuned = rj.tune(model)
    tuned.save(tmp_path / "sampler.rj")
    exact = rj.solve(model).relative_variance(rj.load_sampler(tmp_path / "sampler.rj"))
    assert exact == rj.solve(model).relative_variance(tuned.sampler) < 0.1
    assert tuned.relative_variance < 0.1 < tuned.initial_relative_variance
    assert tuned.history[-100:].mean() < tuned.history[:100].mean() / 100
    assert rj.plot.tuning(tuned).get_yscale() == "log"
    with pytest.raises(ValueError, match="other states"):
        rj.estimate(CASES["hrms_5_eps0.1"]["model"], sampler=tuned.sampler)


@pytest.mark.slow
def test_with_no_guess_and_no_list_the_default_finds_its_own_way():
    result = rj.estimate(Bare(TANDEM["model"]))
    assert "from solving" in result.choice
    assert result.warnings == []
    assert rj.solve(TANDEM["model"]).relative_variance(result.sampler) < 1
    assert_near(result.mean(), TANDEM["mean"], 0.02)


@pytest.mark.slow
def test_with_no_guess_a_distant_target_is_found(tmp_path):
    model = CASES["tandem_100"]["model"]
    tuned = rj.tune(Bare(model))
    tuned.save(tmp_path / "sampler.rj")
    assert tuned.warnings == []
    assert rj.solve(model).relative_variance(rj.load_sampler(tmp_path / "sampler.rj")) < 0.1


class TwoBuffers(rj.JumpModel):
    """Either may overflow: the first by many likely steps, or the second by a few rare ones."""

    arrival_rates: object
    levels: object

    def initial_state(self):
        return np.zeros(2, int)

    def transitions(self, state):
        moves = np.vstack([np.eye(2, dtype=int), -np.eye(2, dtype=int)])
        return state[None] + moves, jnp.concatenate([self.arrival_rates, state > 0])

    def is_target(self, state):
        return jnp.any(state >= self.levels)


class HalfGuessed(Bare):
    def log_guess(self, state):
        return (6 - state[1]) * np.log(1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rates", "levels"),
    [
        (Bare, [0.5, 1e-3], [40, 6]),
        (Bare, [0.5, 3e-3], [50, 6]),
        (HalfGuessed, [0.5, 1e-3], [40, 6]),
    ],
)
def test_the_default_and_tuning_take_both_routes_to_the_target(kind, rates, levels):
    model = TwoBuffers(np.array(rates), np.array(levels))
    tuning = rj.tune(kind(model))
    assert tuning.warnings == []
    for sampler in (None, tuning.sampler):
        result = rj.estimate(kind(model), sampler=sampler)
        assert result.warnings == []
        assert_near(result.mean(), rj.solve(model).mean(), 0.03)


@pytest.mark.slow
def test_the_default_on_sixteen_million_states():
    case = CASES["hrms_12_types"]
    result = rj.estimate(case["model"], cycles=100_000)
    times, truth = pairs(case["cdf"])
    assert result.diagnostics.effective_hits > result.diagnostics.hits / 1.01
    assert_near(result.mean(), case["mean"], 0.01)
    assert_near(result.cdf(times), truth, 0.05)


@pytest.mark.slow
def test_the_tabular_family_learns_the_hitting_probabilities():
    model = CASES["hrms_5_eps0.1"]["model"]
    tuned = rj.tune(model, Tabular.over(model))
    assert rj.solve(model).relative_variance(tuned.sampler) < 0.01


@pytest.mark.slow
def test_variance_finds_the_best_bias_with_any_optimiser():
    law = rj.solve(CASES["hrms_3_eps0.01"]["model"])
    least = min(
        law.relative_variance(BalancedFailureBiasing(b)) for b in np.linspace(0.5, 0.95, 46)
    )
    tuned = rj.tune(law.model, BalancedFailureBiasing(0.3), optimiser=optax.sgd(0.2, momentum=0.5))
    assert law.relative_variance(tuned.sampler) < 1.05 * least


def linear(n, parameters):
    return parameters["slope"] * jnp.asarray(n - 10, float)


@pytest.mark.slow
def test_cross_entropy_tunes_a_users_guess_which_loads_with_a_template(tmp_path):
    law, start = rj.solve(CASES["mm1_0.1_10"]["model"]), FromGuess(linear, {"slope": 3.5})
    tuned = rj.tune(law.model, start, objective="cross_entropy")
    assert law.relative_variance(tuned.sampler) < law.relative_variance(start) / 10
    rj.save_sampler(tuned.sampler, tmp_path / "sampler.rj")
    with pytest.raises(ValueError, match="like="):
        rj.load_sampler(tmp_path / "sampler.rj")
    assert (
        rj.load_sampler(tmp_path / "sampler.rj", like=start).parameters == tuned.sampler.parameters
    )


@pytest.mark.slow
def test_never_worse_than_the_start():
    start = BalancedFailureBiasing(0.5)
    tuned = rj.tune(Cascade(0.1, 5), start, optimiser=optax.scale(0.05), steps=20)  # uphill
    assert tuned.history[-1] > tuned.history[0]
    assert tuned.sampler is start
    assert "nothing better" in repr(tuned)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": RateSwap()}, "no parameters"),
        ({"sampler": BalancedFailureBiasing(), "objective": "bellman"}, "no Bellman"),
        ({"objective": "varience"}, "'variance'"),
        ({"optimiser": "adam"}, "optax"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rj.tune(TANDEM["model"], **options)


@pytest.mark.slow
def test_a_listed_model_that_defeats_the_network_gets_the_exact_sampler():
    model = Walk(0.9, level=2500)  # further than any straight run goes
    tuned = rj.tune(model, steps=20, regeneration=1, max_steps=3000)
    assert "exact zero-variance sampler instead" in tuned.warnings[0]
    assert rj.solve(model, regeneration=1).relative_variance(tuned.sampler) < 1e-20
    with pytest.raises(ValueError, match=r"not a Tuning\. Pass its \.sampler"):
        rj.estimate(model, sampler=tuned)
