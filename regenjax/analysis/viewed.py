"""Surveys of the views of a jump model. If it is listed, a view's moves come from its own."""

from typing import Any

import numpy as np
from jax import Array

from regenjax.analysis.listing import MAX_STATES, Listing, state_numbers
from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.models.jump import JumpModel, moves_from
from regenjax.models.rates import state_name
from regenjax.models.search.hashes import hashes_of
from regenjax.models.views import FAINT, Ending, Marked, Reaching


def _with(listing: Listing, kept: np.ndarray, *more: Any) -> Listing:
    """The `kept` moves, and more: their sources, dests, rates and slots."""
    old = (listing.source, listing.dest, listing.rate, listing.slot)
    fields = [np.append(x[kept], y) for x, y in zip(old, np.broadcast_arrays(*more), strict=True)]
    return Listing(listing.states, fields[0], fields[1], fields[2], fields[3], -1, listing.discrete)


def _stopped(survey: Survey, kind: type[Reaching], listing: Listing | None) -> Survey:
    model = survey.whole.model
    (start, regeneration) = survey.landmarks
    if listing is None:
        return survey.view(kind(model, start, regeneration, None), None)
    end = listing.regeneration
    if listing.doomed[end]:
        if survey.whole is not survey:
            raise ValueError(
                f"There is no way to the target from {state_name(model, regeneration)}, so it cannot "
                "be the regeneration state. Choose another."
            )
        end = int(np.flatnonzero(~listing.doomed & (listing.timed > 0))[0])
    whole = survey.moves_within(MAX_STATES)
    assert whole is not None
    number = state_numbers(whole.states)
    doomed = number(listing.states[listing.doomed])
    dest = whole.size if kind is Ending else number(listing.states[end][None])
    moves = _with(whole, ~np.isin(whole.source, doomed), doomed, dest, 1.0, 0)
    hashes = np.sort(hashes_of(listing.states[listing.doomed]))
    return survey.view(kind(model, start, listing.states[end], hashes), moves)


def ending(survey: Survey) -> Survey:
    """The model with every way of ending a run as its target."""
    return _stopped(survey, Ending, survey.listing)


def reaching(survey: Survey, listing: Listing | None) -> Survey:
    """The model with a lost run as a miss."""
    return _stopped(survey, Reaching, listing)


@jit()
def _rates_from(model: JumpModel, state: Array) -> Array:
    return moves_from(model, state)[0].rates


def marked(survey: Survey, entries: bool, state: Any = None) -> Survey:
    """The model going on past its target, with marks on its time there, or on its entries.

    Its cycles begin and end in `state`, which may be in the target.
    """
    model = survey.whole.model
    found = survey.recurrent
    moves = None
    if state is None:
        state = found.listing.states[0] if found and survey.whole is survey else survey.landmarks[1]
    rates = _rates_from.once(model, np.asarray(state))
    log_rate = FAINT + (0 if entries else int(np.log(rates.sum().clip(1e-200, 1e200))))
    if found:
        whole = found.listing
        rate = (found.entering if entries else found.down) * np.exp(log_rate)
        some = np.flatnonzero(rate)
        moves = _with(whole, whole.rate > 0, some, whole.size, rate[some], len(rates))
    return survey.view(Marked(model, state, state, np.int64(log_rate), np.bool_(entries)), moves)
