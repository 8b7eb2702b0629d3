"""Choosing a sampler and a regeneration state, and vetting those that the user chose."""

import dataclasses
from typing import Any

import numpy as np

from regenjax._pytree import cache_by_value
from regenjax.engine.general_stepper import GeneralStepper
from regenjax.engine.simulate import small_listing
from regenjax.engine.stream import PROBE, key_for
from regenjax.exact.certainty import require_certain
from regenjax.exact.solution import MAX_SOLVED, Solution, solution_of
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, defines
from regenjax.models.listing import state_name
from regenjax.models.rebased import base_of, rebase
from regenjax.runs.blind_spots import blind_spot
from regenjax.runs.ratio_check import ratio_fault
from regenjax.samplers import Crude, Sampler, ZeroVarianceApprox
from regenjax.samplers.base import check_sampler
from regenjax.samplers.edits import own_code
from regenjax.samplers.twist import default_sampler
from regenjax.tuning.scout import lost_route
from regenjax.tuning.trial import trial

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
    exact: Solution | None = None
    """The exact solution, where it was needed anyway. It checks the estimate, and never enters it."""
    exact_weights: bool = False


def choose(model: Any, sampler: Sampler | None, may_move: bool) -> Choice:
    """The choice for `sampler=None`, or the user's with what is known against it."""
    listing = small_listing(model)
    if listing is not None:
        require_certain(model, listing)
    if sampler is not None:
        check_sampler(sampler)
    if isinstance(model, RegenerativeModel):
        chosen, reason = default_sampler(model) if sampler is None else (sampler, "as given")
        return Choice(model, chosen, reason, _ratio_warning(model, chosen))
    if sampler is not None:
        solvable = listing is not None and listing.size <= VETTED_STATES
        return _vetted(model, sampler, solvable)
    if listing is not None and listing.size <= MAX_SOLVED:
        return _exact(model, may_move)
    return _learned(model)


def _ratio_warning(model: RegenerativeModel, sampler: Sampler) -> tuple[str, ...]:
    """A likelihood ratio that the user wrote is tested, since a wrong one leaves no other sign."""
    if isinstance(sampler, Crude) or not own_code(model):
        return ()
    fault = ratio_fault(GeneralStepper(model, sampler), key_for(0, PROBE, 2))
    return () if fault is None else (f"The estimates are biased. {fault}",)


def _exact(model: JumpModel, may_move: bool) -> Choice:
    exact, reason = solution_of(model), "zero variance, from the exact hitting probabilities"
    listing, from_start = exact.listing, exact.steps[0]
    if may_move and from_start > LONG_CYCLE and (busiest := exact.chain.busiest()) != listing.home:
        moved = solution_of(rebase(model, listing.states[0], listing.states[busiest]))
        if moved.steps[1] < from_start / 4:
            name = state_name(model, listing.states[busiest])
            reason += f"; cycles end in state {name}, since the start is seldom revisited"
            exact = moved
    if (steps := max(exact.steps)) > HOPELESS_CYCLE + 2 * listing.size:
        raise ValueError(
            f"A cycle takes {steps:.2g} steps on average, too many to simulate: the chain lingers "
            "far from its regeneration state. Use rj.solve, which is exact, or choose another "
            "state with regeneration=."
        )
    return Choice(exact.model, exact.zero_variance_sampler(), reason, (), exact, exact_weights=True)


@cache_by_value(4)
def _learned(model: JumpModel) -> Choice:
    """The model's own guess, or no sampler at all, if that is good enough; otherwise a tuned one."""
    from regenjax.tuning.tune import tune  # optax is slow to import

    cheap: list[tuple[Sampler, float, str]] = [(Crude(), GOOD_CRUDE, "the target is not rare")]
    if defines(base_of(model), "log_guess"):
        cheap.insert(0, (ZeroVarianceApprox(), GOOD_GUESS, "the model's guess is good as it is"))
    for sampler, good, reason in cheap:
        found = trial(model, sampler, key_for(0, PROBE, 0))
        guessed = type(sampler) is not Crude and own_code(model)
        if found.variance < good and not (guessed and lost_route(model, sampler, found.log_p)):
            return Choice(model, sampler, reason, blind_spot(model, sampler))
    tuning = tune(model)
    reason = f"tuned to a relative variance of {tuning.relative_variance:.2g} a cycle"
    return Choice(
        model, tuning.sampler, reason, (*tuning.warnings, *blind_spot(model, tuning.sampler))
    )


def _vetted(model: Any, sampler: Sampler, solvable: bool) -> Choice:
    if not solvable:
        return Choice(model, sampler, "as given", blind_spot(model, sampler))
    exact = solution_of(model)
    warnings = blind_spot(model, sampler, exact)
    if not warnings and exact.relative_variance(sampler) == np.inf:
        warnings = (
            f"On this model {sampler!r} has infinite variance, so the intervals cannot be trusted, "
            "however many cycles are run. Leave the choice to the library with sampler=None.",
        )
    return Choice(model, sampler, "as given", warnings, exact)


def unseen_warning(choice: Choice, mean: Any) -> list[str]:
    """A warning if the exact mean is at hand, and the estimate is far from it."""
    if choice.exact is None or abs(mean.value - choice.exact.mean) < 5 * mean.stderr:
        return []
    return [
        f"The estimated mean is over 5 standard errors from the exact one, {choice.exact.mean:.8g}. "
        "Some kind of cycle that is rare, but long or heavy, was missed. Use rj.solve, or run more cycles."
    ]
