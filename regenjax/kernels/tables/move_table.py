"""Tables of single moves, built inside the traced program, for samplers or rates that are traced.

The model and the sampler are asked about each listed state once, and not once for each step. Each
state has a row, and the start has another for a cycle's first step, whose holding time is the lead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.pytree import Node
from regenjax.kernels.outcome import HIT, MISS, Ledger, Outcome, Sums, outcome_of
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.stream import U64, Stream
from regenjax.kernels.tables.layout import Layout
from regenjax.kernels.tables.move_kernel import (
    CUT,
    FIRST_ROW,
    Gain,
    MoveWalk,
    move_slopes,
    run_moves,
)
from regenjax.kernels.tables.path_table import ROW_BITS
from regenjax.models.jump import moves_from
from regenjax.samplers.base import Sampler, log_proposal, log_rates
from regenjax.samplers.classic import Crude


class Listed(Node):
    """A jump model under a sampler, with its layout."""

    stepper: JumpStepper
    layout: Layout


class Slopes(NamedTuple):
    """For each cycle, zeros with derivatives along its path."""

    log_path: Array
    """Those of its log probability under the model."""
    log_proposal: Array
    """Those of its log probability under the sampler."""
    expected: Array
    """Those of the sum of its mean holding times."""
    sampled: Array
    """Those of the sum of its holding times, with their random numbers held fixed."""


class _Filling(NamedTuple):
    """Alias tables on their way to being built, by row and cell."""

    mass: Array
    """The chance that is left in the cell, times the width of a row."""
    alias: Array
    done: Array


def alias_cells(probability: Array) -> Array:
    """Return a row of Walker's alias cells, as in a `PathTable`, for each row of chances.

    In turn, the lightest cell fills up from the heaviest.
    """
    width = probability.shape[1]
    columns = np.arange(width)[None]

    def fill(_: int, cells: _Filling) -> _Filling:
        mass, alias, done = cells
        light = jnp.argmin(jnp.where(done, jnp.inf, mass), axis=1, keepdims=True)
        done |= columns == light
        heavy = jnp.argmax(jnp.where(done, -jnp.inf, mass), axis=1, keepdims=True)
        deficit = 1 - jnp.take_along_axis(mass, light, axis=1)
        mass -= jnp.where(columns == heavy, deficit, 0.0)
        return _Filling(mass, jnp.where(columns == light, heavy, alias), done)

    own = jnp.broadcast_to(columns, probability.shape)
    start = _Filling(width * probability, own, jnp.zeros(probability.shape, bool))
    filled = lax.fori_loop(0, width - 1, fill, start)
    full = 2.0 ** (64 - ROW_BITS)
    thresholds = jnp.clip(jnp.ceil(filled.mass * full), 0, full - 1).astype(U64)
    return (thresholds << U64(ROW_BITS)) | filled.alias.astype(U64)


class MoveTable:
    """A model's rates in every row, with their derivatives. The last row begins a cycle."""

    def __init__(self, listed: Listed) -> None:
        self.model = listed.stepper.model
        self.layout = listed.layout
        self.discrete = self.model.time == "discrete"
        self.rows = jnp.append(jnp.arange(len(self.layout.states)), self.layout.start)
        """The number of each row's state."""
        self.states = jnp.asarray(self.layout.states)[self.rows]
        moves, self.staying = jax.vmap(moves_from, (None, 0))(self.model, self.states)
        self.sound = jax.vmap(listed.stepper.is_sound)(moves, self.staying)
        # A row that makes no sense ends its cycle. These rates keep its slopes finite.
        self.moves = moves._replace(rates=jnp.where(self.sound[:, None], moves.rates, 1.0))
        self.total = jnp.sum(self.moves.rates, axis=1)
        self.row_bits = max((moves.rates.shape[1] - 1).bit_length(), 1)
        self.timed = np.ones(len(self.rows), bool)
        """Whether a row's holding time is in the sums. The lead is not, and discrete time has none."""
        self.timed[-1] = self.discrete

    def _padded(self, values: Array, filler: float = 0) -> Array:
        spare = (1 << self.row_bits) - values.shape[1]
        return jnp.pad(values, ((0, 0), (0, spare)), constant_values=filler)

    def _by_move(self, values: Array) -> Array:
        """Return an entry for each cell, from a value for each row or for each of its moves.

        A value for a whole row is about its holding time, and so is 0 where that is not `timed`.
        """
        if values.ndim == 1:
            return jnp.repeat(jnp.where(self.timed, values, 0.0), 1 << self.row_bits)
        return self._padded(jnp.where(self.moves.rates > 0, values, 0.0)).ravel()

    @property
    def lead(self) -> Array | None:
        """The mean of a cycle's exponential first holding time, if there is one."""
        return None if self.discrete else 1 / self.total[-1]

    def _mean_holding(self) -> Array:
        return 1 + self.staying / self.total if self.discrete else 1 / self.total

    def _log_chances(self) -> Array:
        return log_rates(self.moves.rates) - jnp.log(self.total)[:, None]

    def log_proposal(self, sampler: Sampler) -> Array:
        """Return the sampler's log probabilities, by row and move. It sees no derivatives of the model."""
        model, moves = lax.stop_gradient((self.model, self.moves))
        return jax.vmap(log_proposal, (None, None, 0, 0))(model, sampler, self.states, moves)

    def walk(
        self, drawn: Array, stream: Stream, cycles: int, max_steps: Array, halt: bool
    ) -> MoveWalk:
        """Return the walk of cycles whose moves are drawn with the log probabilities `drawn`."""
        drawn, total, staying = lax.stop_gradient((drawn, self.total, self.staying))
        sound = self.sound & ~jnp.any(jnp.isnan(drawn), axis=1)
        dest = jnp.asarray(self.layout.dest)[self.rows]
        ends = [~sound[:, None], self.moves.hits, self.moves.returns, dest < 0]
        leads_to = jnp.select(ends, [CUT, HIT, MISS, CUT], FIRST_ROW + dest).astype(np.int32)
        scale = 1 / total
        if self.discrete:
            scale = jnp.where(staying > 0, 1 / jnp.log1p(total / staying), 0.0)
        return MoveWalk(
            cells=alias_cells(self._padded(jnp.nan_to_num(jnp.exp(drawn)))).ravel(),
            leads_to=self._padded(leads_to, CUT).ravel(),
            scale=self._by_move(scale),
            start=jnp.int32(len(self.rows) - 1),
            stream=stream,
            max_steps=jnp.asarray(max_steps),
            row_bits=self.row_bits,
            cycles=cycles,
            discrete=self.discrete,
            halt=halt,
        )

    def run(
        self, walk: MoveWalk, sampler: Sampler, drawn: Array, other: Array | None = None
    ) -> tuple[Outcome, Array]:
        """Return the cycles, and for each the log of its probability under `other` over that as `drawn`."""
        gains = {
            "expected": Gain(self._by_move(self._mean_holding())),
            "sampled": Gain(per_time=jnp.ones_like(walk.scale)),
        }
        if not self.discrete:
            gains["standard"] = Gain(per_time=self._by_move(self.total))
        if type(sampler) is not Crude:
            gains["log_weight"] = Gain(self._by_move(self._log_chances() - drawn))
        if other is not None:
            gains["log_ratio"] = Gain(self._by_move(other - drawn))
        links, sums = run_moves(walk, gains)
        ledger = Ledger(links, Sums(*map(sums.get, Sums._fields)))
        outcome = outcome_of(ledger, walk.max_steps, self.lead, walk.stream, lead_draw=0)
        return outcome, sums.get("log_ratio", jnp.zeros(walk.cycles))

    def slopes(self, walk: MoveWalk, proposal: Array, timed: bool) -> Slopes:
        """Return the derivatives along the walk's paths, of which `proposal` is the sampler's table.

        If `timed`, a path's probability has the density of its holding times, but for the lead.
        """
        log_chances = self._by_move(self._log_chances())
        log_path = Gain(log_chances)
        if timed:
            at_zero, per_time = self._log_holding()
            log_path = Gain(log_chances + at_zero, per_time)
        mean = self._mean_holding()
        stretch = None if self.discrete else self._by_move(mean / lax.stop_gradient(mean))
        gains = {
            "log_path": log_path,
            "log_proposal": Gain(self._by_move(proposal)),
            "expected": Gain(self._by_move(mean)),
            "sampled": Gain(per_time=stretch),
        }
        return Slopes(**move_slopes(walk, gains))

    def _log_holding(self) -> tuple[Array, Array]:
        """Return the intercept and slope of the log density of an exponential or geometric holding time."""
        if not self.discrete:
            return self._by_move(jnp.log(self.total)), self._by_move(-self.total)
        log_staying = jnp.log(jnp.where(self.staying > 0, self.staying, 1.0))
        fixed = jnp.log(self.total) - log_staying
        per_period = log_staying - jnp.log(self.total + self.staying)
        return self._by_move(fixed), self._by_move(per_period)


def run_listed(
    listed: Listed, stream: Stream, cycles: int, max_steps: Array, halt: bool
) -> Outcome:
    """Return the cycles, with the derivatives that `rj.simulate` describes."""
    table = MoveTable(listed)
    sampler = listed.stepper.sampler
    proposal = table.log_proposal(sampler)
    walk = table.walk(proposal, stream, cycles, max_steps, halt)
    outcome, _ = table.run(walk, sampler, proposal)
    slopes = table.slopes(walk, proposal, timed=table.discrete)
    return outcome._replace(
        expected=outcome.expected + slopes.expected,
        sampled=outcome.sampled + slopes.sampled,
        log_weight=outcome.log_weight + slopes.log_path - slopes.log_proposal,
    )
