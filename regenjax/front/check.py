"""`rj.check_model`: telling users what is wrong with a model of their own."""

from typing import Any

import jax
import numpy as np
from scipy.sparse import csgraph

from regenjax import _checks
from regenjax.engine.general_stepper import GeneralStepper
from regenjax.engine.simulate import small_listing
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel
from regenjax.models.listing import state_name
from regenjax.models.shapes import check_shapes
from regenjax.runs.batches import key_for
from regenjax.runs.plan import MAIN, PILOT, make_plan
from regenjax.runs.ratio_check import check_ratio
from regenjax.samplers import Sampler, Twist
from regenjax.samplers.base import listed_log_proposal

TRIAL_CYCLES = 2000


def check_model(
    model: Any, sampler: Sampler | None = None, *, seed: int = 0, max_steps: int | None = None
) -> None:
    """Try a model out, and raise a `ValueError` that says what is wrong with it, if anything.

    At both levels it checks shapes and types, and runs trial cycles, crude and weighted, which
    must end and have sound rates, times and weights. For a jump model that can be listed, the
    sampler must leave open every way to the target. For a general model, `log_weight` must fit
    what `draw` does. That is a statistical test, which a right model fails less than once in
    10,000 seeds.

    Args:
        model: a `JumpModel` or a `RegenerativeModel`.
        sampler: the change of measure to check it under. By default, that of `rj.estimate`.
        seed: for the trials.
        max_steps: the longest cycle to allow.
    """
    seed = _checks.whole("seed", seed, least=0)
    with jax.enable_x64(True):
        check_shapes(model)
        plan = make_plan(model, sampler, True, max_steps)
        if isinstance(model, JumpModel):
            _check_support(model, plan.sampler)
        for source in plan.sources(seed, PILOT):
            for _ in source.batches(TRIAL_CYCLES):
                pass  # a cycle that goes wrong raises
        if isinstance(model, RegenerativeModel) and isinstance(plan.sampler, Twist):
            check_ratio(GeneralStepper(model, plan.sampler), key_for(seed, MAIN))


def _check_support(model: JumpModel, sampler: Sampler) -> None:
    """Refuse a sampler that never makes a move through which a cycle could hit the target."""
    if (listing := small_listing(model)) is None:
        return
    onward = listing.matrix((listing.dest != listing.home).astype(float))
    onward.eliminate_zeros()
    leading = csgraph.breadth_first_order(onward.T, listing.size, return_predecessors=False)
    lost = np.isin(listing.dest, leading) & (listing.dest != listing.home)
    lost &= listed_log_proposal(model, sampler, listing) == -np.inf
    if lost.any():
        move = lost.argmax()
        raise ValueError(
            f"{type(sampler).__name__} rules out move {listing.slot[move]} from state "
            f"{state_name(model, listing.states[listing.source[move]])}, which can lead to the "
            "target, so estimates would be biased. Give it finite odds, or a finite guess."
        )
