"""What a result does besides answering: files, SciPy, data frames, displays and plots."""

import json
import sys

import jax
import matplotlib.figure
import numpy as np
import pytest
import scipy.stats
from support import Walk, assert_close, assert_near

import regenjax as rj
from regenjax.basics.pytree import digest
from regenjax.io.store import stored
from regenjax.models import MM1, Cascade, Chain

NAMES = ["<script>", "$a_$", "_down"]


@pytest.fixture(scope="module")
def result():
    return rj.estimate(MM1(0.5, 1.0, 5), seed=3)


def test_a_saved_result_answers_as_before(result, tmp_path):
    result.save(tmp_path / "result.rj")
    loaded = rj.Result.load(tmp_path / "result.rj")
    assert repr(loaded) == repr(result)
    assert (loaded.seed, loaded.model.level, loaded.versions["numpy"]) == (3, 5, np.__version__)
    assert np.array_equal(loaded.cdf([0.1, 100]).high, result.cdf([0.1, 100]).high)
    assert (
        rj.estimate(loaded.model, seed=3, sampler=loaded.sampler, crude_fraction=0.5).warnings == []
    )
    with pytest.raises(ValueError, match="holds a result, not a sampler"):
        rj.load_sampler(tmp_path / "result.rj")
    with pytest.raises(ValueError, match=r"is no model.*rj\.Result\.load"):
        rj.load(tmp_path / "result.rj")
    with pytest.raises(ValueError, match="to_csv"):
        result.save(tmp_path / "result.csv")


@pytest.mark.parametrize(
    "name", ["cascade", "gg1", "hrms", "mirror", "mm1", "repair_crews", "ruin", "tandem"]
)
def test_every_built_in_model_is_stored_whole(name):
    model, arrays = rj.load(f"example:{name}"), {}
    loaded = stored.decode(json.loads(json.dumps(stored.encode(model, arrays))), arrays)
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert digest(loaded) == digest(model)


def test_a_users_model_is_stored_as_its_description(tmp_path):
    rj.estimate(Walk(0.5)).save(tmp_path / "result.rj")
    assert rj.Result.load(tmp_path / "result.rj").model == repr(Walk(0.5))


def test_the_law_in_scipy(result):
    law, times = result.to_scipy(), np.array([8.0, 50, 400, 2000])
    assert_close(law.cdf(times), result.cdf(times).value, 1e-4)
    assert_close(law.sf(times), result.sf(times).value, 1e-4)
    assert_close(law.ppf(law.cdf(times)), times, 1e-6)
    assert_close(
        law.pdf(times[1:]), (law.sf(times[1:] - 1e-3) - law.sf(times[1:] + 1e-3)) / 2e-3, 1e-5
    )
    assert scipy.stats.kstest(law.rvs(20_000, random_state=0), law.cdf).pvalue > 1e-5


def test_exact_laws_in_scipy():
    law, times = rj.solve(Chain.from_rates(np.eye(4, k=1), [3])).to_scipy(), np.array([0.01, 1, 20])
    assert_close(law.pdf(times), scipy.stats.gamma(3).pdf(times), 1e-3)
    assert_close([law.mean(), law.std()], [3, 3**0.5], 1e-5)
    steps = rj.solve(Cascade(0.1, 10)).to_scipy()
    np.testing.assert_allclose(steps.pmf([10, 11, 12, 13]), [0, 0.1, 0, 0.09], atol=1e-9)
    assert steps.ppf([0.05, 0.15, 0.5]).tolist() == [11, 13, 23]


@pytest.mark.parametrize("model", [MM1(0.5, 1.0, 40), Cascade(1e-9, 10)], ids=["queue", "discrete"])
def test_scipys_integrals_reach_across_a_wide_law(model):
    exact = rj.solve(model)
    law, mean = exact.to_scipy(), exact.mean()
    assert_close([law.expect(), law.moment(3)], [mean, exact.moment(3)], 1e-5)
    assert_close(law.expect(lb=exact.quantile(0.9), conditional=True), exact.cte(0.9), 1e-5)
    assert_close(law.expect(lambda t: 1, lb=mean, ub=2 * mean), np.exp(-1) - np.exp(-2), 1e-5)
    assert_close(law.entropy(), 1 + np.log(mean), 1e-5)  # T is all but exponential


def test_the_law_in_scipy_holds_in_the_far_tails():
    law = rj.solve(Chain.from_rates(np.eye(4, k=1), [3])).to_scipy()
    truth, early, late = scipy.stats.gamma(3), np.array([1e-8, 1e-4]), np.array([50.0, 200])
    assert_close([law.cdf(early), law.sf(late)], [truth.cdf(early), truth.sf(late)], 1e-5)
    assert_close([law.pdf(early), law.pdf(late)], [truth.pdf(early), truth.pdf(late)], 1e-5)
    assert_close([law.ppf(1e-20), law.isf(1e-30)], [truth.ppf(1e-20), truth.isf(1e-30)], 1e-5)
    result, times = rj.estimate(rj.load("example:hrms")), np.array([1e-3, 0.1, 2.0])
    assert_close(result.to_scipy().cdf(times), result.cdf(times).value, 1e-9)


def test_data_frames(result):
    frame = result.to_frame(times=[100], quantiles=[0.5]).set_index("quantity")
    assert frame.index.tolist() == ["mean", "cdf", "sf", "quantile", "cte"]
    assert frame.loc["cdf", "high"] == result.cdf(100).high
    exact = rj.solve(result.model).to_frame(times=[100], quantiles=[0.5]).set_index("quantity")
    assert np.all(np.abs(exact.value - frame.value) < 4.5 * frame.stderr)
    assert result.cdf([1, 100]).to_frame().iloc[1].tolist() == frame.loc["cdf"].tolist()


def test_models_as_data_frames(tmp_path):
    frame = rj.models.HRMS([2, 2], 1, [0.1, 0.2]).to_frame()
    assert dict(frame.values) == {"failure_rate[0]": 0.1, "failure_rate[1]": 0.2, "repair_rate": 1}
    chain = rj.load("example:mirror")
    chain.to_frame().to_csv(tmp_path / "edges.csv", index=False)
    assert_close(
        rj.solve(rj.load(tmp_path / "edges.csv", "lost")).mean(), rj.solve(chain).mean(), 1e-12
    )


def test_an_estimate_reads_and_scales_like_a_number():
    mean = rj.Estimate(9.2913e8, 4.48e6, 9.2039e8, 9.3795e8)
    assert repr(mean) == "Estimate(value=9.291e+08, stderr=4.5e+06, low=9.204e+08, high=9.380e+08)"
    assert f"{mean / 8760:.3g}" == "1.06e+05"
    rate = 2 / rj.Estimate(4.0, 1.0, 2.0, 8.0)
    assert (rate.value, rate.stderr, rate.low, rate.high) == (0.5, 0.125, 0.25, 1.0)
    assert (1 / rj.Estimate(1.0, 1.0, -1.0, 3.0)).high == np.inf
    negated = np.float64(-2) * mean
    assert (negated.stderr, negated.low, negated.high) == (8.96e6, -1.8759e9, -1.84078e9)


def test_a_doubt_shows_on_the_answer_that_it_is_about(tmp_path):
    result = rj.estimate(MM1(0.5, 1.0, 5))
    assert "Warning: At 0.1 the exponential" in repr(result.cdf([0.1, 100], "exponential"))
    assert "</strong> At 0.2 the exponential" in result.cdf(0.2, "exponential")._repr_html_()
    result.save(tmp_path / "result.rj")
    loaded = rj.Result.load(tmp_path / "result.rj")
    assert loaded.warnings == result.warnings
    assert "Warning" not in repr(result.cdf(100)) + repr(loaded.cdf(100))


def test_the_hit_probability(result):
    assert_near(result.hit_probability(), 1 / 31, 1e-6)
    assert_near(
        rj.estimate(result.model, sampler=rj.samplers.RateSwap()).hit_probability(), 1 / 31, 0.03
    )


def test_names_stay_text():
    chain = Chain.from_rates([[0, 1, 0], [1, 0, 0.1], [0, 0, 0]], "_down", names=NAMES)
    named = rj.estimate(chain)
    named.warnings.append(NAMES[0])
    assert "<script>" not in named._repr_html_()
    assert "&lt;script&gt;" in named._repr_html_()


def test_plots_draw_the_numbers_on_the_axes_given(result):
    figure, times = matplotlib.figure.Figure(), np.array([10.0, 100, 300])
    left, right = figure.subplots(1, 2)
    assert rj.plot.cdf(result, times, exact=rj.solve(result.model), log=True, ax=left) is left
    assert np.array_equal(left.lines[0].get_ydata(), result.cdf(times).value)
    assert [text.get_text() for text in left.get_legend().get_texts()] == [
        "renewal estimate, 95% band",
        "exact",
    ]
    assert rj.plot.weights(result, ax=right) is right
    figure.draw_without_rendering()


def test_several_results_on_one_axes_can_be_told_apart(result):
    ax = matplotlib.figure.Figure().subplots()
    for name in NAMES:
        rj.plot.cdf(result, [10.0, 100], label=name, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES
    assert len({line.get_color() for line in ax.lines}) == 3
    ax.figure.draw_without_rendering()


def test_a_missing_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r'pip install pandas.*pip install "\.\[notebook\]"'):
        result.to_frame()


def test_scipy_keeps_the_chance_of_starting_in_the_target():
    chain = rj.models.Chain.from_rates([[0, 2], [0, 0]], [1], {0: 0.75, 1: 0.25})
    law = rj.solve(chain).to_scipy()
    np.testing.assert_allclose(law.cdf([-1, 0, 1]), [0, 0.25, 1 - 0.75 * np.exp(-2)], rtol=1e-5)
    np.testing.assert_allclose(law.sf(0), 0.75, rtol=1e-9)
