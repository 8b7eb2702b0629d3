"""The loop that runs ensembles, several side by side. When one ends, the next takes its place.

A round resamples the copies, takes a burst of steps, and writes down what ended. Lanes are laid
out by copy and then by ensemble. An ensemble's random numbers depend on its number alone.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.batching import any_lane
from regenjax.basics.device import on_accelerator
from regenjax.basics.types import Numbers
from regenjax.distributions.draws import choice
from regenjax.estimators.ensembles import Ensembles, Stay
from regenjax.kernels.lanes import DROP, gather, stored
from regenjax.kernels.splitting import tails
from regenjax.kernels.splitting.copies import (
    ENDED,
    FAINTEST,
    GOING,
    HIT,
    LOST,
    UNSOUND,
    Copies,
    Programs,
    Task,
    first_copy,
)
from regenjax.kernels.splitting.resampling import resample, rows_at
from regenjax.kernels.splitting.score import scores
from regenjax.kernels.stream import U64, Stream, uniform

SLOTS_PER_OCTAVE = 16
"""The slots in the record of hits, for each halving of time. Each spans about 4% of its time."""
MOST_ENSEMBLES = 2**22 - 1
"""How many ensembles one stream has room for, at `APART` random numbers each."""
APART = U64(2**42 + 1)
"""How far apart two ensembles begin in their stream of 2 ** 64 random numbers."""
OWN_DRAWS = 4
"""The random numbers that a round takes in each lane, besides those of its steps."""
QUIET = 0.02
"""The share of an ensemble's hits below which a spell counts as quiet. It is a judgement."""
FALL = 4.0
"""The factor by which the surviving weight falls between two games of roulette. It is a judgement.

Survivors are split for ever, so an ensemble ends by Russian roulette. Each time that its weight has
fallen by `FALL`, with less than `QUIET` of its hits in that spell, it ends or doubles its weight.
"""
SLIGHT = 0.05
"""Copies that weigh less than this share of a round's hits get no bin of their own. It is a judgement."""

# What each of an ensemble's own uniforms is for, in a round.
FOR_TAILS = 0
FOR_RESAMPLING = 1
FOR_HIT = 2
FOR_SLOT = 3
FOR_ROULETTE = 4
UNIFORMS = 5


class Progress(NamedTuple):
    """How far each of the running ensembles has come."""

    number: Array
    """Its place among all the ensembles."""
    rounds: Array
    found: Ensembles
    checked_gain: Array
    """What `gained` was when roulette was last considered."""
    checked_weight: Array
    """The surviving weight at that time."""
    busy: Array
    """The last round that brought more than a `QUIET` share of hits."""

    @property
    def gained(self) -> Array:
        """The weight of each ensemble's hits; or in a long run, of its entries into the target."""
        found = self.found
        return jnp.sum(found.weights if found.stay is None else found.stay.entries, axis=1)


class Run(NamedTuple):
    """The loop's carry. A run can be stopped after any round, and taken up again."""

    copies: Copies
    weight: Array
    """The weight of each copy, or 0 for one that has ended."""
    parent: Array
    """The lane that each copy came from in the last round."""
    progress: Progress
    found: Ensembles
    """The records of all the ensembles, by number."""
    begun: Array
    """How many ensembles have been given a place."""
    wanted: Array | np.integer
    """How many are to be run. A failure sets it to 0, which stops them all."""

    @property
    def is_running(self) -> Array:
        """For each place, whether it holds an ensemble that is wanted."""
        return self.progress.number < self.wanted


def from_ensemble(stream: Stream, number: Array) -> Stream:
    """Return the stream in which the ensemble of this number is the first."""
    return stream._replace(seed=stream.seed + number.astype(U64) * APART * stream.increment)


def side_by_side(copies: int, ensembles: int) -> int:
    """Return how many ensembles to run at once: on a CPU, as many as keep their arrays in its cache."""
    lanes = 2**18 if on_accelerator() else 4096
    return min(max(lanes // copies, 1), ensembles)


def _nothing_found(task: Task, count: int) -> Ensembles:
    """Return empty records. An ensemble counts as capped until it has ended."""
    zeros = jnp.zeros(count)
    slots = jnp.zeros((count, task.slots))
    stay = None
    if task.walker.goes_on:
        spans = jnp.zeros((count, 2))
        stay = Stay(time=spans, down_time=spans, entries=spans)
    capped = jnp.ones(count, bool)
    return Ensembles(
        weights=slots, times=slots, ended=zeros, lost=zeros, steps=zeros, capped=capped, stay=stay
    )


def _no_progress(task: Task, numbers: Array) -> Progress:
    zeros = jnp.zeros(len(numbers))
    return Progress(
        number=numbers,
        rounds=zeros,
        found=_nothing_found(task, len(numbers)),
        checked_gain=zeros,
        checked_weight=zeros + 1,
        busy=zeros,
    )


def new_run(task: Task, side_by_side: int, capacity: int, wanted: Array | int) -> Run:
    """Return a run of `wanted` ensembles that has not begun, with room for `capacity` records."""
    lanes = task.copies * side_by_side
    copy = first_copy(task, jax.random.key(0, impl="threefry2x32"))
    return Run(
        copies=jax.tree.map(lambda x: jnp.zeros((*x.shape, lanes), x.dtype), copy),
        weight=jnp.zeros(lanes),
        parent=jnp.zeros(lanes, np.int32),
        progress=_no_progress(task, jnp.arange(side_by_side)),
        found=_nothing_found(task, capacity),
        begun=jnp.asarray(side_by_side, int),
        wanted=jnp.asarray(wanted, int),
    )


def _by_row(which: Array, chosen: Array, others: Array) -> Array:
    """Return the rows of `chosen` where `which` is true, and elsewhere those of `others`."""
    return jnp.where(which.reshape(-1, *[1] * (others.ndim - 1)), chosen, others)


class _Round:
    """The parts of a round, for ensembles that draw from one stream.

    Three quarters of an ensemble's copies are ordinary children, from resampling. The last quarter
    are tail children, each of which shares its parent with a copy in the first quarter.
    """

    def __init__(self, task: Task, stream: Stream, side_by_side: int) -> None:
        self.task = task
        self.width = side_by_side
        self.programs = Programs(task)
        self.stream = stream._replace(stride=stream.increment * U64(task.copies + 1))
        self.quarter = task.copies // 4
        self.draws = jnp.asarray(task.burst * self.programs.pushed_draws, float)
        """How many draws of a burst can be pushed."""

    def _position(self, progress: Progress) -> Array:
        """Return the place in the stream of each copy's first random number of this round."""
        draws = OWN_DRAWS + self.programs.start.draws + self.task.burst * self.programs.step.draws
        ahead = (progress.rounds * draws).astype(U64) * self.stream.stride
        first = from_ensemble(self.stream, progress.number).seed + ahead
        copy = np.arange(self.task.copies, dtype=U64)[:, None] * self.stream.increment
        return stored(first[None] + copy)

    def _columns(self, lanes: Numbers) -> Array:
        """Return an array of lanes with a row for each copy, and a column for each ensemble."""
        return jnp.reshape(lanes, (-1, self.width))

    def _offspring(self, run: Run, uniforms: Array) -> tuple[Array, Array]:
        """Return the parent and the weight of each ordinary child.

        The first third of them will have tail children. A uniform decides which third of the
        systematic sample comes first, so that every child is as likely to.
        """
        score: Numbers = run.copies.nearness
        if self.task.slopes is not None:
            score = scores(run.copies.features(), self.task.slopes)
        third, within = np.divmod(np.arange(3 * self.quarter)[:, None], self.quarter)
        turned = third + jnp.floor(3 * uniforms[FOR_TAILS])[None]
        places = 3 * within + jnp.where(turned < 3, turned, turned - 3)
        least = SLIGHT * run.progress.gained / jnp.maximum(run.progress.rounds, 1)
        least = jnp.maximum(least, self.task.least)
        weight = self._columns(run.weight)
        parent, weight = resample(
            weight, self._columns(score), places, uniforms[FOR_RESAMPLING], least
        )
        weight = jnp.where(run.progress.rounds[None] == 0, 1 / len(places), weight)
        return parent, jnp.where(run.is_running[None], weight, 0.0)

    def _tail_children(self, position: Array) -> tails.TailChild:
        """Return a push for each copy of the last quarter."""
        own = position[-self.quarter :].ravel()
        words = [stored(self.stream.bits(own, draw)) for draw in (1, 2, 3)]
        least = 1.0 if self.programs.own_pushes else self.task.least  # a move has no octaves
        return tails.tail_children(words, self.draws, jnp.asarray(least, float))

    def _stepped(self, run: Run, parent: Array, position: Array, child: tails.Push) -> Copies:
        """Return the children after a burst of steps, from their parents' states or from the start."""
        programs = self.programs
        stream = self.stream
        lanes = position.size
        stride = jnp.full(lanes, stream.stride)
        position = position.ravel() + U64(OWN_DRAWS) * stream.stride

        # A tail child begins from the state that was drawn for its parent.
        with_parent = jnp.concatenate([position[: -lanes // 4], position[: lanes // 4]])
        fresh = programs.start(with_parent, stride)
        opening = jnp.tile(run.progress.rounds == 0, self.task.copies)

        def inherited(new: Array, old: Array) -> Array:
            rows = np.arange(0, old.size, lanes, dtype=np.int32).reshape(*old.shape[:-1], 1)
            places = jnp.broadcast_to(parent, old.shape) + rows
            return jnp.where(jnp.broadcast_to(opening, old.shape), new, gather(old.ravel(), places))

        copies = fresh._replace(
            state=jax.tree.map(inherited, fresh.state, run.copies.state),
            clock=inherited(fresh.clock, run.copies.clock),
            first=inherited(fresh.first, run.copies.first),
        )

        def padded(values: Array, ordinary: Array) -> Array:
            return jnp.concatenate([jnp.full(lanes - len(values), ordinary, values.dtype), values])

        push = jax.tree.map(padded, child, tails.no_push(self.draws))
        position += U64(programs.start.draws) * stream.stride

        def step(turn: Array, copies: Copies) -> Copies:
            ahead = turn.astype(U64) * U64(programs.step.draws) * stream.stride
            own = push._replace(draw=push.draw - turn * programs.pushed_draws)
            return programs.step(position + ahead, stride, copies, own)

        return lax.fori_loop(np.int32(0), jnp.asarray(self.task.burst, np.int32), step, copies)

    def _recorded(self, run: Run, weight: Array, copies: Copies, uniforms: Array) -> Ensembles:
        """Return what the running ensembles have found, with what ended in this round.

        One of the round's hits is drawn by weight, and all their weight goes to its slot. Its time
        replaces the slot's in proportion to that weight, as in reservoir sampling.
        """
        found = run.progress.found
        task = self.task
        fate = self._columns(copies.fate)
        arrived = weight * self._columns(copies.left)
        hits = stored(jnp.where(fate == HIT, arrived, 0.0))
        chosen = jax.vmap(choice, (1, 0))(hits, uniforms[FOR_HIT])
        time = stored(rows_at(self._columns(copies.clock), chosen[None])[0])
        octaves = jnp.where(task.horizon < jnp.inf, jnp.log2(task.horizon / time), 0.0)
        slot = stored(jnp.clip(SLOTS_PER_OCTAVE * octaves, 0, task.slots - 1).astype(np.int32))
        added = jnp.where(
            slot[:, None] == np.arange(task.slots)[None], jnp.sum(hits, 0)[:, None], 0.0
        )
        replacing = uniforms[FOR_SLOT][:, None] * (found.weights + added) < added

        def stayed(total: Array, spans: Array) -> Array:
            return total + jnp.stack([jnp.sum(weight * self._columns(x), 0) for x in spans], -1)

        return found._replace(
            weights=found.weights + added,
            times=jnp.where(replacing, time[:, None], found.times),
            ended=found.ended + jnp.sum(jnp.where(fate == ENDED, weight, weight - arrived), axis=0),
            lost=found.lost + jnp.sum(jnp.where(fate == LOST, arrived, 0.0), axis=0),
            steps=found.steps + task.burst,
            stay=copies.stay and Stay(*map(stayed, found.stay, copies.stay)),  # type: ignore[arg-type]
        )

    def _roulette(self, progress: Progress, alive: Array, chance: Array) -> tuple[Progress, Array]:
        """Return the progress after a round, and the factor on each ensemble's weights: 0, 1 or 2."""
        due = alive * FALL < progress.checked_weight
        quiet = progress.gained - progress.checked_gain < QUIET * progress.gained
        busy = jnp.where(due & ~quiet, progress.rounds, progress.busy)
        # Before a horizon, the survivors make the law's upper tail, however little they weigh.
        done = progress.found.ended + (self.task.horizon == jnp.inf) * progress.gained
        plays = due & quiet & (progress.rounds > 1.25 * busy + 1) & (alive < QUIET * done)
        factor = jnp.where(plays, jnp.where(chance < 0.5, 2.0, 0.0), 1.0)
        progress = progress._replace(
            checked_gain=jnp.where(due, progress.gained, progress.checked_gain),
            checked_weight=jnp.where(due, alive * factor, progress.checked_weight),
            busy=busy,
        )
        return progress, factor

    def __call__(self, run: Run) -> Run:
        """Return the run after one more round."""
        task = self.task
        position = self._position(run.progress)
        uniforms = uniform(self.stream.bits(position[:UNIFORMS]))
        parent, weight = self._offspring(run, uniforms)
        parent = jnp.concatenate([parent, parent[: self.quarter]])
        parent = stored((parent * self.width + np.arange(self.width, dtype=np.int32)[None]).ravel())
        child = self._tail_children(position)
        copies = self._stepped(run, parent, position, child.push)

        # Each tail child takes its weight from its ordinary sibling, and stands for three of those.
        ratio = copies.ratio[-len(child.ratio) :] if self.programs.own_pushes else child.ratio
        taken = 3 * self._columns(child.share * ratio)
        own = weight[: self.quarter]
        others = weight[self.quarter :]
        weight = stored(jnp.concatenate([own * (1 - taken), others, own * taken]))
        found = self._recorded(run, weight, copies, uniforms)

        fate = self._columns(copies.fate)
        number = run.progress.number
        unsound = jnp.any((fate == UNSOUND) & (weight > 0), axis=0)
        weight *= self._columns(copies.left)
        weight = jnp.where((fate == GOING) & (weight > FAINTEST), weight, 0.0)
        alive = jnp.sum(weight, axis=0)
        progress = run.progress._replace(rounds=run.progress.rounds + 1, found=found)
        progress, factor = self._roulette(progress, alive, uniforms[FOR_ROULETTE])

        # An ensemble that has ended gives its place to the next.
        ends = (alive * factor == 0) & ~unsound & run.is_running
        fails = jnp.any(run.is_running & ~ends & (unsound | (found.steps >= task.max_steps)))
        found = found._replace(capped=~ends)
        found = jax.tree.map(lambda every, x: every.at[number].set(x, **DROP), run.found, found)
        following = _no_progress(task, run.begun + jnp.cumsum(ends) - 1)
        progress = jax.tree.map(functools.partial(_by_row, ends), following, progress)
        return Run(
            copies=copies,
            weight=(weight * factor[None]).ravel(),
            parent=parent,
            progress=progress,
            found=found,
            begun=run.begun + jnp.sum(ends),
            wanted=jnp.where(fails, 0, run.wanted),
        )


class _Carry(NamedTuple):
    rounds: Array
    run: Run


def advance(task: Task, stream: Stream, run: Run, rounds: Array | int) -> Run:
    """Return the run after so many more rounds, or after fewer if its ensembles end.

    An unsound step, or one past `max_steps`, stops them all, and leaves those unfinished as capped.
    """
    one_round = _Round(task, stream, len(run.progress.number))

    def going(carry: _Carry) -> Array:
        return any_lane((carry.rounds < rounds) & carry.run.is_running)

    def next_round(carry: _Carry) -> _Carry:
        return _Carry(carry.rounds + 1, one_round(carry.run))

    return lax.while_loop(going, next_round, _Carry(jnp.zeros((), int), run)).run
