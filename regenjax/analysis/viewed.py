"""Surveys of the views of a jump model. If it is listed, a view's moves come from its own."""

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from regenjax.analysis.listing import MAX_STATES, Listing, state_numbers
from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel, moves_from
from regenjax.models.rates import state_name
from regenjax.models.search.hashes import hashes_of
from regenjax.models.views import FAINT, Ending, Marked, Reaching


def _with_moves(
    listing: Listing,
    kept: np.ndarray,
    source: np.ndarray,
    dest: ArrayLike,
    rate: ArrayLike,
    slot: int,
) -> Listing:
    """Return a listing of the `kept` moves, and of one more from each state in `source`."""

    def extended(old: np.ndarray, new: ArrayLike) -> np.ndarray:
        return np.append(old[kept], np.broadcast_to(new, source.shape))

    return Listing(
        states=listing.states,
        source=extended(listing.source, source),
        dest=extended(listing.dest, dest),
        rate=extended(listing.rate, rate),
        slot=extended(listing.slot, slot),
        regeneration=-1,
        discrete=listing.discrete,
    )


def _stopped(survey: Survey, kind: type[Reaching], listing: Listing | None) -> Survey:
    """Return the survey of a view in which a lost run stops.

    If the regeneration state is itself doomed, and the user did not name it, another is taken.
    """
    model = survey.whole.model
    start, regeneration = survey.landmarks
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
    kept = ~np.isin(whole.source, doomed)
    moves = _with_moves(whole, kept, doomed, dest, rate=1.0, slot=0)
    hashes = np.sort(hashes_of(listing.states[listing.doomed]))
    return survey.view(kind(model, start, listing.states[end], hashes), moves)


def ending(survey: Survey) -> Survey:
    """Return the survey of the model with every way of ending a run as its target."""
    return _stopped(survey, Ending, survey.listing)


def reaching(survey: Survey, listing: Listing | None) -> Survey:
    """Return the survey of the model with a lost run as a miss."""
    return _stopped(survey, Reaching, listing)


@jit()
def _rates_from(model: JumpModel, state: Array) -> Array:
    moves, _ = moves_from(model, state)
    return moves.rates


def marked(survey: Survey, entries: bool, state: Numbers | None = None) -> Survey:
    """Return the survey of the model going on past its target, as a `Marked` view.

    The marks fall on its time in the target, or on its `entries`. Its cycles begin and end in
    `state`, which may be in the target.
    """
    model = survey.whole.model
    recurrent = survey.recurrent
    if state is None:
        if recurrent and survey.whole is survey:
            state = recurrent.listing.states[0]
        else:
            _, state = survey.landmarks
    rates = _rates_from.once(model, np.asarray(state))
    log_rate = FAINT
    if not entries:  # marks on time must be faint beside the model's own rates
        log_rate += int(np.log(rates.sum().clip(1e-200, 1e200)))
    moves = None
    if recurrent:
        whole = recurrent.listing
        mark_rates = (recurrent.entering if entries else recurrent.down) * np.exp(log_rate)
        sources = np.flatnonzero(mark_rates)
        moves = _with_moves(
            whole, whole.rate > 0, sources, whole.size, mark_rates[sources], slot=len(rates)
        )
    return survey.view(Marked(model, state, state, np.int64(log_rate), np.bool_(entries)), moves)
