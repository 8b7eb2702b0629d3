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
"""Of time, in the record of hits."""
MOST_ENSEMBLES = 2**22 - 1
APART = U64(2**42 + 1)
"""A stream has room for so many ensembles, so many random numbers apart."""
OWN_DRAWS = 4
"""The random numbers that a round takes in each lane, besides those of its steps."""
QUIET = 0.02
FALL = 4.0
"""Survivors are split for ever, so an ensemble ends by Russian roulette. Each time that its weight has
fallen by `FALL`, with less than `QUIET` of its hits in that spell, it ends or doubles its weight."""
SLIGHT = 0.05
"""A weight is too slight for a bin of its own at this share of a round's hits."""


class Progress(NamedTuple):
    """Of each ensemble that is running."""

    number: Array
    rounds: Array
    found: Ensembles
    checked_gain: Array
    checked_weight: Array
    """This and the last are as they were when roulette was last considered."""
    busy: Array
    """The last round that brought more than a `QUIET` share of hits."""

    @property
    def gained(self) -> Array:
        """The weight of its hits, or its entries."""
        found = self.found
        return jnp.sum(found.weights if found.stay is None else found.stay.entries, axis=1)


class Run(NamedTuple):
    """The loop's carry. A run can be stopped after any round, and taken up again."""

    copies: Copies
    weight: Array
    parent: Array
    """The lane that each copy came from in the last round."""
    progress: Progress
    found: Ensembles
    begun: Array
    """How many ensembles."""
    wanted: Array | np.integer

    @property
    def is_running(self) -> Array:
        return self.progress.number < self.wanted


def from_ensemble(stream: Stream, number: Array) -> Stream:
    """The stream in which the ensemble of this number is the first."""
    return stream._replace(seed=stream.seed + number.astype(U64) * APART * stream.increment)


def side_by_side(copies: int, ensembles: int) -> int:
    """How many ensembles to run at once: on a CPU, as many as keep their arrays in its cache."""
    lanes = 4096 if jax.default_backend() == "cpu" else 2**18
    return min(max(lanes // copies, 1), ensembles)


def _nothing_found(task: Task, count: int) -> Ensembles:
    zeros = jnp.zeros(count)
    slots = jnp.zeros((count, task.slots))
    stay = Stay(*[jnp.zeros((count, 2))] * 3) if task.walker.goes_on else None
    return Ensembles(slots, slots, zeros, zeros, zeros, jnp.ones(count, bool), stay)


def _no_progress(task: Task, numbers: Array) -> Progress:
    zeros = jnp.zeros(len(numbers))
    return Progress(numbers, zeros, _nothing_found(task, len(numbers)), zeros, zeros + 1, zeros)


def new_run(task: Task, side_by_side: int, capacity: int, wanted: Array | int) -> Run:
    """Of `wanted` ensembles, with room for the records of `capacity`."""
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
    return jnp.where(which.reshape(-1, *[1] * (others.ndim - 1)), chosen, others)


class _Round:
    """The parts of a round, for ensembles that draw from one stream."""

    def __init__(self, task: Task, stream: Stream, side_by_side: int) -> None:
        self.task = task
        self.width = side_by_side
        self.programs = Programs(task)
        self.stream = stream._replace(stride=stream.increment * U64(task.copies + 1))
        self.quarter = task.copies // 4
        self.draws = jnp.asarray(task.burst * self.programs.pushed_draws, float)
        """That can be pushed, in a burst."""

    def _position(self, progress: Progress) -> Array:
        """In the stream, of each copy's first random number of this round."""
        draws = OWN_DRAWS + self.programs.start.draws + self.task.burst * self.programs.step.draws
        ahead = (progress.rounds * draws).astype(U64) * self.stream.stride
        first = from_ensemble(self.stream, progress.number).seed + ahead
        copy = np.arange(self.task.copies, dtype=U64)[:, None] * self.stream.increment
        return stored(first[None] + copy)

    def _columns(self, lanes: Array) -> Array:
        return lanes.reshape(-1, self.width)

    def _offspring(self, run: Run, uniforms: Array) -> tuple[Array, Array]:
        """The parent and the weight of each ordinary child. The first third will have tail children."""
        score = run.copies.nearness
        if self.task.slopes is not None:
            score = scores(run.copies.features(), self.task.slopes)  # type: ignore[assignment]
        third, within = np.divmod(np.arange(3 * self.quarter)[:, None], self.quarter)
        turned = third + jnp.floor(3 * uniforms[0])[None]
        places = 3 * within + jnp.where(turned < 3, turned, turned - 3)
        least = SLIGHT * run.progress.gained / jnp.maximum(run.progress.rounds, 1)
        least = jnp.maximum(least, self.task.least)
        weight = self._columns(run.weight)
        parent, weight = resample(weight, self._columns(score), places, uniforms[1], least)
        weight = jnp.where(run.progress.rounds[None] == 0, 1 / len(places), weight)
        return parent, jnp.where(run.is_running[None], weight, 0.0)

    def _tail_children(self, position: Array) -> tails.TailChild:
        own = position[-self.quarter :].ravel()
        words = [stored(self.stream.bits(own, draw)) for draw in (1, 2, 3)]
        least = 1.0 if self.programs.own_pushes else self.task.least  # a move has no octaves
        return tails.tail_children(words, self.draws, jnp.asarray(least, float))

    def _stepped(self, run: Run, parent: Array, position: Array, child: tails.Push) -> Copies:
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

        carried = jax.tree.map(inherited, fresh[:3], run.copies[:3])
        copies = Copies(*carried, *fresh[3:])

        def padded(values: Array, ordinary: Array) -> Array:
            return jnp.concatenate([jnp.full(lanes - len(values), ordinary, values.dtype), values])

        push = tails.Push(*map(padded, child, tails.no_push(self.draws)))
        position += U64(programs.start.draws) * stream.stride

        def step(turn: Array, copies: Copies) -> Copies:
            ahead = turn.astype(U64) * U64(programs.step.draws) * stream.stride
            own = push._replace(draw=push.draw - turn * programs.pushed_draws)
            return programs.step(position + ahead, stride, copies, own)

        return lax.fori_loop(np.int32(0), jnp.asarray(self.task.burst, np.int32), step, copies)

    def _recorded(self, run: Run, weight: Array, copies: Copies, uniforms: Array) -> Ensembles:
        """What the running ensembles have found, with what ended in this round."""
        found = run.progress.found
        task = self.task
        fate = self._columns(copies.fate)
        arrived = weight * self._columns(copies.left)
        hits = stored(jnp.where(fate == HIT, arrived, 0.0))
        chosen = jax.vmap(choice, (1, 0))(hits, uniforms[2])
        time = stored(rows_at(self._columns(copies.clock), chosen[None])[0])
        octaves = jnp.where(task.horizon < jnp.inf, jnp.log2(task.horizon / time), 0.0)
        slot = stored(jnp.clip(SLOTS_PER_OCTAVE * octaves, 0, task.slots - 1).astype(np.int32))
        added = jnp.where(
            slot[:, None] == np.arange(task.slots)[None], jnp.sum(hits, 0)[:, None], 0.0
        )
        replacing = uniforms[3][:, None] * (found.weights + added) < added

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
        """The progress after a round, and the factor on each ensemble's weights: 0, 1 or 2."""
        due = alive * FALL < progress.checked_weight
        quiet = progress.gained - progress.checked_gain < QUIET * progress.gained
        busy = jnp.where(due & ~quiet, progress.rounds, progress.busy)
        # Before a horizon, the survivors make the law's upper tail, however little they weigh.
        done = progress.found.ended + (self.task.horizon == jnp.inf) * progress.gained
        plays = due & quiet & (progress.rounds > 1.25 * busy + 1) & (alive < QUIET * done)
        factor = jnp.where(plays, jnp.where(chance < 0.5, 2.0, 0.0), 1.0)
        return progress._replace(
            checked_gain=jnp.where(due, progress.gained, progress.checked_gain),
            checked_weight=jnp.where(due, alive * factor, progress.checked_weight),
            busy=busy,
        ), factor

    def __call__(self, run: Run) -> Run:
        task = self.task
        position = self._position(run.progress)
        uniforms = uniform(self.stream.bits(position[:5]))
        parent, weight = self._offspring(run, uniforms)
        parent = jnp.concatenate([parent, parent[: self.quarter]])
        parent = stored((parent * self.width + np.arange(self.width, dtype=np.int32)[None]).ravel())
        child = self._tail_children(position)
        copies = self._stepped(run, parent, position, child.push)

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
        progress, factor = self._roulette(progress, alive, uniforms[4])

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


def advance(task: Task, stream: Stream, run: Run, rounds: Array | int) -> Run:
    """So many more rounds, or fewer if the ensembles end.

    An unsound step, or one past `max_steps`, stops them all, and leaves those unfinished as capped.
    """
    one_round = _Round(task, stream, len(run.progress.number))

    def going(carry: tuple[Array, Run]) -> Array:
        return any_lane((carry[0] < rounds) & carry[1].is_running)

    start = jnp.zeros((), int), run
    return lax.while_loop(going, lambda carry: (carry[0] + 1, one_round(carry[1])), start)[1]
