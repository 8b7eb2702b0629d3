"""Choosing a sampler and a regeneration state, and vetting those that the user chose."""

import dataclasses
from typing import Any

import numpy as np

from regenjax._pytree import cache_by_value
from regenjax.engine.simulate import small_listing
from regenjax.engine.stream import PROBE, key_for
from regenjax.exact.certainty import require_certain
from regenjax.exact.law import MAX_SOLVED, ExactLaw, solve
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, defines
from regenjax.models.listing import state_name
from regenjax.models.rebased import base_of, rebase
from regenjax.runs.blind_spots import blind_spot
from regenjax.samplers import Crude, Sampler, ZeroVarianceApprox
from regenjax.samplers.base import check_sampler
from regenjax.samplers.twist import default_sampler

LONG_CYCLE = 300
"""If a cycle from the start takes more steps than this, look for a better regeneration state."""
HOPELESS_CYCLE = 1e6
GOOD_GUESS, GOOD_CRUDE = 0.3, 30.0
"""Relative variances per cycle below which tuning, which takes many seconds, does not pay."""
VETTED_STATES = 200_000


@dataclasses.dataclass(frozen=True)
class Choice:
    """A model with its regeneration state, and a sampler for it."""

    model: Any
    sampler: Sampler
    reason: str
    warnings: tuple[str, ...] = ()
    law: ExactLaw | None = None
    """The exact law, where it was needed anyway. It checks the estimate, and never enters it."""
    exact_weights: bool = False


def choose(model: Any, sampler: Sampler | None, may_move: bool) -> Choice:
    """The choice for `sampler=None`, or the user's with what is known against it."""
    listing = small_listing(model)
    if listing is not None:
        require_certain(model, listing)
    if sampler is not None:
        check_sampler(sampler)
        solvable = listing is not None and listing.size <= VETTED_STATES
        return _vetted(model, sampler, solvable)
    if isinstance(model, RegenerativeModel):
        return Choice(model, *default_sampler(model))
    if listing is not None and listing.size <= MAX_SOLVED:
        return _exact(model, may_move)
    return _learned(model)


def _exact(model: JumpModel, may_move: bool) -> Choice:
    law, reason = solve(model), "zero variance, from the exact hitting probabilities"
    listing = law._listing
    if (
        may_move
        and law._steps[0] > LONG_CYCLE
        and (busiest := law._chain.busiest()) != listing.home
    ):
        moved = rebase(model, listing.states[0], listing.states[busiest])
        if (other := solve(moved))._steps[other._listing.home] < law._steps[0] / 4:
            name = state_name(model, listing.states[busiest])
            reason += f"; cycles end in state {name}, since the start is seldom revisited"
            model, law = moved, other
    steps = max(law._steps[0], law._steps[law._listing.home])
    if steps > HOPELESS_CYCLE + 2 * law.states:
        raise ValueError(
            f"A cycle takes {steps:.2g} steps on average, too many to simulate: the chain lingers "
            "far from its regeneration state. Use rj.solve, which is exact, or choose another "
            "state with regeneration=."
        )
    return Choice(model, law.zero_variance_sampler(), reason, law=law, exact_weights=True)


@cache_by_value(4)
def _learned(model: JumpModel) -> Choice:
    """The model's own guess, or no sampler at all, if that is good enough; otherwise a tuned one."""
    from regenjax.tuning.tune import measured_variance, tune  # optax is slow to import

    cheap: list[tuple[Sampler, float, str]] = [(Crude(), GOOD_CRUDE, "the target is not rare")]
    if defines(base_of(model), "log_guess"):
        cheap.insert(0, (ZeroVarianceApprox(), GOOD_GUESS, "the model's guess is good as it is"))
    for sampler, good, reason in cheap:
        if measured_variance(model, sampler, key_for(0, PROBE, 0)) < good:
            return Choice(model, sampler, reason, blind_spot(model, sampler))
    tuning = tune(model)
    reason = f"tuned to a relative variance of {tuning.relative_variance:.2g} a cycle"
    return Choice(
        model, tuning.sampler, reason, (*tuning.warnings, *blind_spot(model, tuning.sampler))
    )


def _vetted(model: Any, sampler: Sampler, solvable: bool) -> Choice:
    if not solvable:
        return Choice(model, sampler, "as given", blind_spot(model, sampler))
    law = solve(model)
    warnings = blind_spot(model, sampler, law)
    if not warnings and law.relative_variance(sampler) == np.inf:
        warnings = (
            f"On this model {sampler!r} has infinite variance, so the intervals cannot be trusted, "
            "however many cycles are run. Leave the choice to the library with sampler=None.",
        )
    return Choice(model, sampler, "as given", warnings, law)


def unseen_warning(choice: Choice, mean: Any) -> list[str]:
    """A warning if the exact mean is at hand, and the estimate is far from it."""
    if choice.law is None or abs(mean.value - choice.law.mean()) < 5 * mean.stderr:
        return []
    return [
        f"The estimated mean is over 5 standard errors from the exact one, {choice.law.mean():.8g}. "
        "Some kind of cycle that is rare, but long or heavy, was missed. Use rj.solve, or run more cycles."
    ]
