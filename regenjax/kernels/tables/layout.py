"""A listed model's states and where their moves lead: all of a table that is not a rate or a chance."""

from typing import Any

import jax
import numpy as np

from regenjax.analysis.listing import state_numbers
from regenjax.analysis.outline import outline_of
from regenjax.analysis.survey import Survey
from regenjax.basics.jax_internals import eval_context
from regenjax.basics.pytree import Node, is_concrete
from regenjax.models.jump import JumpModel, next_states

MOST_MOVES = 64
"""Of one state. Building its row of a table takes a time that grows with their square."""
CELLS_A_CYCLE = 32
FEW_CELLS = 2**14
MOST_CELLS = 2**21
"""A table is built for each call. It pays if it has a few cells, or few for each cycle that it runs."""


class Layout(Node):
    """The states outside the target, numbered."""

    states: Any
    dest: Any
    """For each state and each of its moves, the number of the next state; or -1 if that is not listed."""
    start: Any


def layout_of(survey: Survey, cycles: int) -> Layout | None:
    """None if the model is not listed, or if so few cycles would not repay its table."""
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
    start = state_numbers(moves.states)(survey.landmarks[0][None])[0]
    return Layout(moves.states, dest, np.int32(start)) if start >= 0 else None
