"""The kernels for models that cannot be listed: steps in lanes, and tables of frequent states."""

import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from reference import CASES
from support import Bare, Walk, assert_close, assert_mean, assert_near

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import replaced
from regenjax.kernels.simulate import compile_model, run
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.tables.frequent_states import frequent_states
from regenjax.kernels.tables.partial_table import PartialTable, build_partial_table
from regenjax.models import HRMS
from regenjax.models.changes import changes_of
from regenjax.models.jump import moves_from
from regenjax.models.search import neighbours, region
from regenjax.models.search.hashes import hashes_of
from regenjax.runner import source as batches
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.strata import Stratum
from regenjax.samplers import Crude, FromGuess, Learned, Twist
from regenjax.samplers.guided import Guided

pytestmark = pytest.mark.usefixtures("x64")
N = 2**17
LEVEL = 12


class Leaky(rj.JumpModel):
    """A queue that may stand still, and that from one length may leap to the target."""

    up: float
    leap: float = 0.0
    leap_from: int = 2

    def initial_state(self):
        return 0

    def transitions(self, n):
        odds = jnp.array(
            [self.up, (n > 0) * (1 + n * 0.125), self.leap * (n == self.leap_from), 0.5]
        )
        return jnp.array([n + 1, n - 1, LEVEL, n]), odds / jnp.sum(odds)

    def is_target(self, n):
        return n >= LEVEL

    def all_states(self, limit):
        return None


class Stepped(Leaky):
    time = "discrete"


def by_hand(model):
    """The matrix of a step that may stand still, the chances of a hit, and the mean cycle."""
    matrix = np.zeros((LEVEL, LEVEL + 1))
    for n in range(LEVEL):
        np.add.at(matrix[n], *map(np.asarray, model.transitions(jnp.array(n))))
    system = np.eye(LEVEL - 1) - matrix[1:, 1:LEVEL]
    with mpmath.workdps(60):
        hits = np.array(list(mpmath.lu_solve(system.tolist(), matrix[1:, LEVEL].tolist())), float)
    first = matrix[0] if model.time == "discrete" else matrix[0] / (1 - matrix[0, 0])
    lead = 1.0 if model.time == "discrete" else 1 / (1 - matrix[0, 0])
    length = lead + first[1:LEVEL] @ np.linalg.solve(system, np.ones(LEVEL - 1))
    return np.append(0, hits), first[1:LEVEL] @ hits, length


def program_for(model, sampler, states):
    """The table is far too small, so that many cycles leave it and come back."""
    stepper = jax.device_put(JumpStepper(model, sampler))
    if not states:
        return stepper
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("regenjax.kernels.tables.partial_table.DIFFUSE", 1.0)
        return build_partial_table(stepper, states, "both")


def cycles_of(program, key=0, wanted=N, max_steps=10**5, halt=False):
    key = jax.random.key(key)
    return run(program, key, wanted, max_steps, cycles=N, holding="both", halt=halt)


KERNELS = pytest.mark.parametrize("states", [0, 4], ids=["steps", "partial"])
TIMES = pytest.mark.parametrize(
    "time", ["continuous", pytest.param("discrete", marks=pytest.mark.slow)]
)


@KERNELS
@TIMES
def test_crude_cycles_have_the_exact_law(states, time):
    model = (Stepped if time == "discrete" else Leaky)(1.3, 0.05, 5)
    _, p, length = by_hand(model)
    cycles = jax.device_get(cycles_of(program_for(model, Crude(), states))[0])
    assert not cycles.capped.any()
    assert not cycles.log_weight.any()
    assert_mean(cycles.hit, p)
    assert_mean(cycles.length, length)
    assert_mean(cycles.expected_rest + (cycles.lead or 0), length)
    if time == "discrete":
        assert np.all(cycles.length % 1 == 0)
    else:  # given the path, each holding time over its mean is exponential
        assert_mean(cycles.standard_rest, np.mean(cycles.steps - 1))
        assert_mean((cycles.standard_rest - cycles.steps + 1) ** 2, np.mean(cycles.steps - 1))


def guess(n, values):
    return values[n]


@KERNELS
@pytest.mark.parametrize("leap_from", [1, 5], ids=["inside", "outside"])
def test_a_move_of_probability_1e_12_has_its_exact_weight(states, leap_from):
    """It is most of p. With the exact chances for a guess, every cycle must weigh p."""
    model = Leaky(0.02 if leap_from == 1 else 0.008, 1e-12, leap_from)
    hits, p, _ = by_hand(model)
    assert p > 3 * by_hand(replaced(model, leap=0.0))[1]
    sampler = FromGuess(guess, np.log(np.maximum(hits, 1e-300)))
    cycles = jax.device_get(cycles_of(program_for(model, sampler, states))[0])
    assert cycles.hit.all()
    assert_close(np.exp(cycles.log_weight), p, 1e-9)


@KERNELS
@pytest.mark.slow
def test_a_rough_guess_is_unbiased(states):
    model = Leaky(0.4, 1e-4, 5)
    hits, p, _ = by_hand(model)
    sampler = FromGuess(guess, 0.8 * np.log(np.maximum(hits, 1e-300)))
    cycles = jax.device_get(cycles_of(program_for(model, sampler, states))[0])
    weights = cycles.hit * np.exp(cycles.log_weight)
    assert_mean(weights, p)
    assert weights.std() / N**0.5 < 0.01 * p


@KERNELS
def test_exactly_the_cycles_past_the_cap_are_marked(states):
    program = program_for(Leaky(1.3, 0.05, 5), Crude(), states)
    whole, cut = (jax.device_get(cycles_of(program, max_steps=cap)[0]) for cap in (10**5, 9))
    assert 0.1 < cut.capped.mean() < 0.9
    np.testing.assert_array_equal(cut.capped, whole.steps > 9)
    np.testing.assert_array_equal(cut.hit, whole.hit & ~cut.capped)


@KERNELS
def test_a_cycle_does_not_depend_on_its_lane(states):
    """With fewer cycles wanted, every team has another share of them."""
    program = program_for(Leaky(1.3, 0.05, 5), Crude(), states)
    whole, part = (jax.device_get(cycles_of(program, wanted=n)[0]) for n in (N, 1001))
    np.testing.assert_array_equal(part.steps[:1001], whole.steps[:1001])
    assert_close(part.length[:1001], whole.length[:1001], 1e-6)


@pytest.mark.slow
@KERNELS
def test_nor_on_the_batch_that_vmap_runs_with_it(states):
    program = program_for(Leaky(1.3, 0.05, 5), Crude(), states)

    def lengths(key):
        return run(program, key, 999, 10**5, cycles=999, holding="both", halt=True)[0].length

    keys = jax.random.split(jax.random.key(0), 6)
    together = jax.jit(jax.vmap(jax.vmap(lengths)))(keys.reshape(2, 3))
    assert_close(together.reshape(6, -1), np.stack([lengths(key) for key in keys]), 1e-6)


@pytest.mark.slow
def test_a_partial_table_gives_the_state_in_which_a_cycle_was_cut_short():
    class Broken(Leaky):
        def transitions(self, n):
            states, rates = super().transitions(n)
            return states, jnp.where(n == self.leap_from, -rates, rates)

    for broken in (2, 6):  # in the table, and outside it
        cycles, culprit = cycles_of(program_for(Broken(1.3, 0.0, broken), Crude(), 4), halt=True)
        assert cycles.capped.any()
        assert culprit == broken


def collide(monkeypatch, alike):
    """Give states one hash if `alike` maps them to one value."""
    for module in (neighbours, region):
        monkeypatch.setattr(module, "hashes_of", lambda states: hashes_of(alike(states)))


def test_a_move_to_a_state_with_the_same_hash_is_no_self_loop(monkeypatch):
    class Twin(Leaky):
        """Its own class, so that nothing compiled with the true hashes is used."""

    collide(monkeypatch, lambda states: states.clip(max=1))
    found = frequent_states(jax.device_put(JumpStepper(Twin(1.3), Crude())), 8)
    assert found.states.tolist() == [0, 1]
    assert found.dest[(found.source == 1) & (found.slot == 0)].tolist() == [neighbours.OUTSIDE]
    assert_close(np.bincount(found.source, found.chance), 1.0, 1e-12)


@pytest.mark.parametrize("kind", [Leaky, Stepped])
@pytest.mark.parametrize("wrong", [-1.0, np.inf, np.nan])
def test_an_unsound_state_is_left_to_the_step_kernel(kind, wrong):
    class Broken(kind):
        def transitions(self, n):
            states, rates = Leaky(self.up).transitions(n)
            return states, rates.at[1].set(jnp.where(n == 2, self.leap, rates[1]))

    found = frequent_states(jax.device_put(JumpStepper(Broken(1.3, wrong), Crude())), 8)
    assert found.states.tolist() == [0, 1, 2]
    assert set(found.source) == {0, 1}


@pytest.mark.slow
def test_states_that_share_a_hash_are_still_told_apart(monkeypatch):
    class Twin(Leaky):
        """Its own class, so that nothing compiled with the true hashes is used."""

    collide(monkeypatch, lambda states: states % 3)
    model = Twin(1.3, 0.05, 5)
    assert_mean(cycles_of(program_for(model, Crude(), 8))[0].length, by_hand(model)[2])


def test_a_partial_table_holds_the_states_that_cycles_visit_most():
    model = Bare(HRMS([3, 3], 1, [0.1, 1e-4]))
    found = frequent_states(jax.device_put(JumpStepper(model, Crude())), 4)
    assert found.states.tolist() == [[0, 0], [1, 0], [2, 0], [0, 1]]


@pytest.mark.slow
def test_a_model_that_wanders_off_gets_no_table():
    model = Walk(2.0, level=10**9)
    assert isinstance(compile_model(Survey.of(model), Crude(), "both", N), JumpStepper)


@pytest.mark.slow
def test_a_large_model_is_right_from_its_frequent_states_and_compiles_once(compilations):
    case = CASES["hrms_20_types"]
    model, tuned = case["model"], rj.tune(case["model"]).sampler
    assert isinstance(compile_model(Survey.of(model), tuned, "sampled", N), PartialTable)
    crude = rj.simulate(model, Crude(), jax.random.key(0), N)
    weighted = rj.simulate(model, tuned, jax.random.key(1), N)
    assert_near(rj.estimators.mean(crude, weighted), case["mean"], precision=0.005)
    with compilations() as seen:
        rj.simulate(
            replaced(model, repair_rate=1.1 * model.repair_rate), Crude(), jax.random.key(0), N
        )
    assert not seen


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["partial", "general"])
def test_a_long_run_is_the_same_on_any_number_of_cores(kind, monkeypatch):
    model, truth = rj.load("example:gg1"), 65390850.29
    options = {"cycles": 600_000, "crude_fraction": 0.5}
    if kind == "partial":
        listed = HRMS([3, 4, 3], 1, 0.01)
        model, truth = Bare(listed), rj.solve(listed).mean()
        options["sampler"] = rj.solve(listed).zero_variance_sampler()
    monkeypatch.setattr(batches, "LONG_RUN", 1e7)
    devices, used = batches.all_devices(), []
    means = []
    for some in (devices, devices[:1]):
        monkeypatch.setattr(batches, "all_devices", lambda some=some: used.append(some) or some)
        means.append(rj.estimate(model, **options).mean())
    assert len(used) >= 4
    assert_close(means[0].value, means[1].value, 1e-12)
    assert_near(means[0], truth, precision=0.005)


@pytest.mark.slow
def test_a_long_run_refuses_a_capped_cycle(monkeypatch):
    survey = Survey.of(Leaky(1.3, 0.05, 5))
    source = CycleSource(Stratum(survey, Crude(), "both", keeps_misses=True), (0,))
    source.draw(100)
    source.max_steps = 9
    monkeypatch.setattr(batches, "LONG_RUN", 0)
    with pytest.raises(rj.EstimationError, match=r"after 9 steps.* state \d"):
        source.draw(10_000)
    assert source.count == 100


@pytest.mark.parametrize("kind", ["partial", "general"])
def test_they_lower_for_cuda(kind):
    queue = rj.load("example:gg1")
    program = compile_model(Survey.of(queue), Twist(0.5), "both")
    if kind == "partial":
        program = program_for(Leaky(1.3, 0.05, 5), Crude(), 4)

    def lengths(words):
        key = jax.random.wrap_key_data(words)
        return run(program, key, 999, 10**5, cycles=999, holding="both", halt=True)[0].length

    exported = jax.export.export(jax.jit(jax.vmap(lengths)), platforms=["cuda"])
    text = exported(np.zeros((4, 2), np.uint32)).mlir_module()
    assert "stablehlo.while" in text
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name]


ONE = np.eye(9, dtype=int)
MOVES = {
    "added": (lambda x: x[None] + np.concatenate([ONE, -ONE]), True),
    "built by jax": (
        lambda x: jnp.concatenate([x[None] - jnp.eye(9, dtype=int), x[None] ^ ONE]),
        True,
    ),
    "updated": (lambda x: jnp.stack([x.at[2].add(1), x.at[0].add(-1).at[1].add(1)]), True),
    "undone": (lambda x: x[None] + ONE - ONE, False),
    "wrapped round": (lambda x: x[None] + ONE * 2**32, False),
    "cleared": (lambda x: x[None] * (1 - ONE), False),
    "clipped": (lambda x: jnp.maximum(x[None] - ONE, 0), False),
    "negated": (lambda x: ONE - x[None], False),
    "narrowed": (lambda x: (x[None] + 256 * ONE).astype(np.int8), False),
    "rolled": (lambda x: jnp.roll(x, 1)[None] + ONE, False),
}


@pytest.mark.parametrize("name", MOVES)
def test_what_is_proved_of_a_move_is_true(name):
    function, all_move = MOVES[name]

    def following(x):
        return function(x).astype(np.int32)

    changes = changes_of(following, np.zeros(9, np.int32))
    states = np.random.default_rng(0).integers(-1, 2, (500, 9), np.int32)
    changed = np.asarray(jax.vmap(following)(states)) != states[:, None]
    assert np.all(changes.possible | ~changed.any(axis=0))
    assert np.all(~changes.certain | changed.all(axis=0))
    assert changes.certain.any(axis=1).all() == all_move
    if all_move:
        np.testing.assert_array_equal(changes.possible, changed[0])


def test_a_network_updated_for_each_move_gives_each_next_state_its_own_value():
    model, rng = HRMS([4] * 9, 1, np.linspace(0.01, 0.02, 9)), np.random.default_rng(0)
    sampler = jax.tree.map(lambda x: x + rng.normal(0, 0.2, x.shape), Learned.over(model))

    @jax.jit
    def both(state):
        moves = moves_from(model, state)[0]
        return [
            kind._log_values(sampler, model, state, moves, moves.states)
            for kind in (Learned, Guided)
        ]

    quick, plain = both(jnp.asarray(rng.integers(1, 3, 9), np.int32))
    assert np.ptp(plain) > 1
    np.testing.assert_allclose(quick, plain, atol=1e-4)


def test_a_key_made_from_the_state_shares_no_numbers_between_steps():
    class Folded(rj.RegenerativeModel):
        """Two steps. The cycle hits if the second draws any number that the first drew."""

        def initial_state(self):
            return 0, np.zeros(3)

        def draw(self, state, key, sampler):
            return jax.random.uniform(jax.random.fold_in(key, state[0]), (3,))

        def step(self, state, numbers, sampler):
            same = jnp.any(numbers[:, None] == state[1][None])
            return rj.Step((state[0] + 1, numbers), jnp.sum(numbers), 0.0, same, state[0] == 1)

    cycles = jax.device_get(rj.simulate(Folded(), Crude(), jax.random.key(0), 20_000))
    assert not cycles.hit.any()
    assert_mean(cycles.length, 3.0)
    assert_mean((cycles.length - 3) ** 2, 0.5)
