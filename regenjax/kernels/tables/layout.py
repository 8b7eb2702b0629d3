"""A listed model's states and where their moves lead: all of a table that is not a rate or a chance."""

import jax
import numpy as np
from jax import Array

from regenjax.analysis.listing import state_numbers
from regenjax.analysis.outline import outline_of
from regenjax.analysis.survey import Survey
from regenjax.basics.jax_internals import eval_context
from regenjax.basics.pytree import Node, is_concrete
from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel, next_states

MOST_MOVES = 64
"""The most moves of one state, since building its row takes a time that grows with their square.
A round number."""
CELLS_A_CYCLE = 32
"""A table is built afresh for each call, so it may have this many cells for each cycle that the call
runs. A judgement."""
FEW_CELLS = 2**14
"""It may have this many however few the cycles. A round number."""
MOST_CELLS = 2**21
"""It may have no more than this however many the cycles. A round number."""


class Layout(Node):
    """The states outside the target, numbered."""

    states: Numbers
    dest: Numbers
    """For each state and each of its moves, the number of the next state; or -1 if that is not listed."""
    start: Array | np.int32
    """The number of the initial state."""


def layout_of(survey: Survey, cycles: int) -> Layout | None:
    """Return the model's layout; or None if it is not listed, or so few cycles would not repay a table."""
    if not isinstance(survey.model, JumpModel):
        return None
    width = len(next_states(survey.model))
    if width > MOST_MOVES:
        return None
    limit = int(np.clip(CELLS_A_CYCLE * cycles, FEW_CELLS, MOST_CELLS)) // width
    with eval_context():
        try:
            if not is_concrete(survey.model):
                survey = Survey(survey.given, outline_of(survey.model), survey.budget)
            return survey.recall("layout", lambda: _listed(survey, width, limit), limit)
        # A step at a time, a fault shows only if a cycle meets it, and code may close over a tracer.
        except (ValueError, jax.errors.JAXTypeError):
            return None


def _listed(survey: Survey, width: int, limit: int) -> Layout | None:
    moves = survey.moves_within(limit)
    if moves is None or moves.size > limit:
        return None
    dest = np.full((moves.size, width), -1, np.int32)
    dest[moves.source, moves.slot] = np.where(moves.dest < moves.size, moves.dest, -1)
    initial_state, _ = survey.landmarks
    start = state_numbers(moves.states)(initial_state[None])[0]
    if start < 0:
        return None
    return Layout(moves.states, dest, np.int32(start))
