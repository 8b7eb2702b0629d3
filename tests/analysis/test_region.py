"""The parts of an exploration, against exact solves of models that could be listed."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from support import Bare, Walk, assert_close, assert_mean

import regenjax as rj
from regenjax.analysis.exploration.beyond import Boundary
from regenjax.analysis.exploration.explore import explore
from regenjax.analysis.exploration.growth import grow
from regenjax.analysis.exploration.solved import Solved
from regenjax.analysis.solver import sparse
from regenjax.analysis.survey import Survey
from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.models.search.hashes import hashes_of, places_among
from regenjax.models.search.region import Region
from regenjax.samplers.explored import explored

pytestmark = pytest.mark.usefixtures("x64")
SYSTEM = rj.models.HRMS([4, 4, 4, 4], 1, [0.02, 0.03, 0.04, 0.05])


def grown(*rooms):
    survey = Survey.of(SYSTEM)
    region = Region(survey.model, *survey.landmarks)
    for room in rooms:
        grow(region, Solved(region, 0), room, 1e-30)
    return region


def test_hashes_find_their_states():
    states = np.indices((40, 40, 40)).reshape(3, -1).T - 20
    found = places_among(hashes_of(states[::2]), hashes_of(states))
    assert found[::2].tolist() == list(range(len(states) // 2))
    assert (found[1::2] == -1).all()


def test_a_whole_region_is_the_chain():
    found = explore(Survey.of(Bare(SYSTEM)), True, UNBOUNDED)
    assert (found.listing.size, found.error) == (256, 0)
    assert_close(found.mean, rj.solve(SYSTEM).mean(), 1e-9)
    assert rj.solve(SYSTEM).relative_variance(explored(found.listing.states, found.hitting)) < 1e-10


def test_a_part_bounds_the_chance_and_splitting_finds_the_rest():
    region, p = grown(3), rj.solve(SYSTEM).hit_probability()
    solved = Solved(region, 0)
    assert Solved(region, 0, blocked=False).chances[0] < p
    missing = p / solved.chances[0] - 1
    assert missing > 0.03
    # The correction is of first order.
    assert_close(Boundary.of(region, solved).look(0).share, missing, 0.15)


@pytest.mark.parametrize("for_hits", [True, False])
def test_a_table_of_nonsense_biases_nothing(for_hits):
    states = grown(3).states
    sampler = explored(states, np.random.default_rng(0).uniform(0.01, 0.1, len(states)), for_hits)
    law = rj.solve(SYSTEM)
    cycles = jax.device_get(rj.simulate(SYSTEM, sampler, jax.random.key(0), 200_000))
    assert law.relative_variance(sampler) < np.inf
    if not for_hits:
        misses = np.exp(cycles.log_weight) * cycles.length * ~cycles.hit
        assert_mean(misses, law.cycle_moment(1, hit=False))


def test_the_rough_solver_keeps_small_entries():
    listing = Survey.of(rj.models.HRMS([6] * 4, 1, 1e-4)).listing
    inner = sp.diags_array(listing.exit_rate[1:]) - listing.matrix(listing.rate)[1:-1, 1:-1]
    for sources, transpose in (
        (listing.rate_into(listing.size)[1:], False),
        (np.eye(1, 1295)[0], True),
    ):
        rough = sparse.Rough(sp.csc_array(inner))
        truth = sparse.Direct(sp.csc_array(inner)).solve(sources, transpose)
        assert truth.min() < 1e-15
        assert_close(rough.solve(sources, transpose), truth, 1e-6)
        assert rough.direct is None


def test_a_target_out_of_reach_is_refused():
    apart = rj.models.Chain.from_rates([[0, 1, 0], [1, 0, 0], [1, 0, 0]], 2)
    with pytest.raises(ValueError, match="cannot be reached"):
        explore(Survey.of(Bare(apart)), True, UNBOUNDED)


def test_an_exploration_against_the_clock_is_cut_short_and_not_kept():
    survey = Survey.of(Bare(Walk(0.5, level=400)))
    assert not explore(survey, True, Budget(False, 0.0)).settled
    assert explore(survey, True, UNBOUNDED).settled


@pytest.mark.slow
def test_splitting_finds_a_share_that_is_spread_over_thousands_of_states():
    """With 200 types, a hit that overlaps any other failure passes through one of 40,000 states."""
    survey = Survey.of(rj.models.HRMS([3] * 200, 1, 1e-4))
    region = Region(survey.model, *survey.landmarks)
    for _ in range(3):
        grow(region, Solved(region, 0), 1000, 1e-30)
    solved, mean = Solved(region, 0), rj.solve(rj.models.HRMS([3], 1, 1e-4)).mean() / 200
    for seed in range(4):
        assert_close(Boundary.of(region, solved).look(seed).share, solved.mean / mean - 1, 0.3)
