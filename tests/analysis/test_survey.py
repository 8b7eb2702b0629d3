"""A call finds each thing out once, and what is kept has a bound."""

import collections

import jax
import numpy as np
import pytest
from support import Bare, Walk, assert_near

import regenjax as rj
from regenjax.analysis import survey
from regenjax.basics import cache

ONCE = {"check_methods": 1, "with_fingerprint": 1, "list_moves": 1}


@pytest.fixture
def calls(monkeypatch):
    counts = collections.Counter()
    monkeypatch.setattr(cache, "_kept", {})
    for name in ONCE:
        function = getattr(survey, name)

        def counted(*arguments, name=name, function=function):
            counts[name] += 1
            return function(*arguments)

        monkeypatch.setattr(survey, name, counted)
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"regeneration": 1}], ids=["plain", "with an opening"])
def test_an_estimate_surveys_its_model_once(calls, options):
    result = rj.estimate(Walk(0.5), **options)
    assert calls == ONCE
    rj.estimate(Walk(0.5), seed=1, **options)
    assert calls["list_moves"] == 1
    assert_near(result.mean(), 4072)


@pytest.mark.slow
def test_so_does_one_that_explores_its_model(calls):
    assert "from solving" in rj.estimate(Bare(rj.models.MM1(0.5, 1.0, 20))).choice
    assert calls == ONCE


def test_users_get_back_the_structures_that_they_gave():
    model, sampler = Walk(0.5), rj.samplers.FromGuess(lambda n, slope: slope * (n - 10), 0.7)
    result = rj.estimate(model, sampler=sampler)
    assert result.model is model is rj.solve(model).model
    assert jax.tree.structure(result.sampler) == jax.tree.structure(sampler)


def test_the_cache_drops_the_least_recently_used_beyond_its_memory(monkeypatch):
    monkeypatch.setattr(cache, "_kept", {})
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    made = []

    def ask(key, size=1000):
        cache.recall(key, lambda: made.append(key) or {"array": np.zeros(size, np.uint8)})

    for key in "abaca":
        ask(key)
    ask("vast", 3000)  # which is not kept, and drops nothing
    for key in "cab":
        ask(key)
    assert made == ["a", "b", "c", "vast", "b"]


def test_solutions_count_with_their_factors(monkeypatch):
    monkeypatch.setattr(cache, "_kept", {})
    law = rj.solve(rj.models.Tandem(0.1, [0.45, 0.45], 60))
    factors = law._times._solution.chain.solver.factors
    monkeypatch.setattr(cache, "MOST_BYTES", 8 * factors.nnz)
    cache.recall("another", lambda: None)
    assert not any(kept is law._times._solution for kept in cache._kept.values())
