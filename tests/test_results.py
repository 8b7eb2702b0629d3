"""What a result does besides answering: files, SciPy, data frames, displays and plots."""

import sys

import matplotlib.figure
import numpy as np
import pytest
import scipy.stats
from support import Walk, assert_close

import regenjax as rj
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
    assert_close([law.mean(), law.std()], [3, 3**0.5], 1e-3)
    steps = rj.solve(Cascade(0.1, 10)).to_scipy()
    np.testing.assert_allclose(steps.pmf([10, 11, 12, 13]), [0, 0.1, 0, 0.09], atol=1e-9)
    assert steps.ppf([0.05, 0.15, 0.5]).tolist() == [11, 13, 23]


def test_data_frames(result):
    frame = result.to_frame(times=[100], quantiles=[0.5]).set_index("quantity")
    assert frame.index.tolist() == ["mean", "cdf", "sf", "quantile", "cte"]
    assert frame.loc["cdf", "high"] == result.cdf(100).high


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
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["renewal", "exact"]
    assert rj.plot.weights(result, ax=right) is right
    figure.draw_without_rendering()


def test_a_missing_extra_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[notebook\]"'):
        result.to_frame()
