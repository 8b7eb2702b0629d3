"""Studies of the unavailability, and of what `rj.estimate` itself returns."""

import numpy as np
import pytest
from support import SIGMAS, assert_close

import regenjax as rj
from regenjax.calls.study.outcome import Outcome, Placed, side_by_side
from regenjax.calls.study.parts import seed_of_replication
from regenjax.models import HRMS, MM1
from regenjax.samplers import BalancedFailureBiasing

SYSTEM = HRMS([3, 3], 2, 0.01)


def share_of_time_down():
    """Each type has a repairer of its own, so it is a birth and death chain by itself."""
    weights = np.cumprod([1, 3 * 0.01, 2 * 0.01 / 2, 0.01 / 3])
    return 1 - (weights[:2].sum() / weights.sum()) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, BalancedFailureBiasing()], ids=["marks", "whole cycles"])
def test_the_unavailability_has_no_bias_and_the_right_coverage(sampler):
    count = 2000
    found = rj.study(SYSTEM, count, methods=["renewal"], unavailability=True, sampler=sampler)
    scores = found.unavailability
    assert_close(scores.truth, share_of_time_down(), 1e-10)
    bias = scores.interval("bias", "ratio")
    assert abs(bias.value) < SIGMAS * bias.stderr < 0.005 * scores.truth
    assert abs(scores.coverage["ratio"] - 0.95) < SIGMAS * (0.95 * 0.05 / count) ** 0.5
    assert abs(found.mean.coverage["renewal"] - 0.95) < SIGMAS * (0.95 * 0.05 / count) ** 0.5
    assert set(found.to_frame().quantity) == {"mean", "unavailability"}
    assert not found.warnings


def test_a_study_of_the_unavailability_alone_resumes_and_is_told_from_another(tmp_path):
    path = tmp_path / "study.rj"
    truth = {"unavailability": share_of_time_down()}

    def run(replications, **options):
        return rj.study(SYSTEM, replications, 500, truth=truth, unavailability=True, **options)

    run(4, checkpoint=path)
    resumed, whole = run(12, checkpoint=path), run(12)
    assert resumed.methods == ["ratio"]
    assert_close(resumed.unavailability.mse["ratio"], whole.unavailability.mse["ratio"], 1e-9)
    assert "Scores for the unavailability" in repr(rj.Study.load(path))
    with pytest.raises(ValueError, match="its unavailability differs"):
        rj.study(SYSTEM, 12, 500, checkpoint=path)


@pytest.mark.slow
def test_a_sweep_scores_the_unavailability():
    models = {rate: HRMS([2], 1, rate) for rate in (1e-2, 1e-4)}
    found = rj.sweep(models, 2000, 200, methods="renewal", unavailability=True)
    for rate in models:
        scores = found.studies[rate, 2000].unavailability
        assert_close(scores.truth, (rate / (1 + rate)) ** 2, 1e-10)
        assert scores.mse["ratio"] ** 0.5 < 0.01 * scores.truth
    assert "Root MSE of the unavailability" in repr(found)


def test_the_method_estimate_is_the_front_call_even_at_a_short_time():
    model, t = MM1(0.5, 1.0, 8), 0.5
    found = rj.study(model, 3, 2000, [t], ["estimate", "renewal"], seed=5)
    calls = [rj.estimate(model, 2000, seed_of_replication(5, index)) for index in range(3)]
    exact = rj.solve(model).cdf(t)
    assert_close(found.bias["estimate"] + exact, np.mean([x.cdf(t).value for x in calls]), 1e-9)
    assert found.mse["estimate"] < found.mse["renewal"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 5.0}, "only the cdf up to that time"),
        ({"horizon": 5.0, "times": [6.0]}, "only the cdf up to that time"),
        (
            {"unavailability": True, "truth": {"mean": 1.0}},
            r"truth\['unavailability'\] must hold 1",
        ),
        ({"unavailability": True, "methods": {"ratio": "renewal"}}, "another name"),
    ],
)
def test_questions_that_cannot_be_scored_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        rj.study(SYSTEM, **options)


def test_parts_that_come_in_lots_of_other_sizes_stay_in_step():
    def lots(sizes, width):
        numbers = np.arange(sum(sizes), dtype=float)[:, None, None] * np.ones((1, 1, width))
        for lot in np.split(numbers, np.cumsum(sizes)[:-1]):
            yield Outcome(lot, lot, lot, np.zeros((len(lot), 1), int))

    parts = [Placed(lots([4, 3], 2), 0), Placed(lots([1, 5, 1], 1), 2)]
    values = np.concatenate([outcome.value for outcome in side_by_side(parts, 3)])
    layout = np.array([[1, 1, np.nan], [np.nan, np.nan, 1]])
    np.testing.assert_array_equal(values, np.arange(7)[:, None, None] * layout[None])
