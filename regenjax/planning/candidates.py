"""The one pilot: try each way of reaching the target, and take the quickest that another confirms.

Every candidate is unbiased. One that misses a route still shows a narrow interval, but round too
small a chance of a hit. So of two that disagree, the one with the smaller chance is dropped.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from regenjax.analysis.exploration.explore import LONG_CYCLE, Exploration
from regenjax.basics.budget import Budget
from regenjax.basics.fingerprint import has_own_code
from regenjax.checks.every import warnings_about
from regenjax.checks.ratio import wrong_weights
from regenjax.checks.regeneration import Claim
from regenjax.checks.run import Opinion
from regenjax.checks.sampler import Hurried, Setup, Tuned, Unsettled
from regenjax.checks.warning import WarningText
from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.steps.step_kernel import SMALL_BATCH
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.base import Model, name_of
from regenjax.models.general import NO_TWIST, RegenerativeModel
from regenjax.models.jump import JumpModel, defines
from regenjax.models.simulator import Simulated
from regenjax.planning.problem import SHORT_RUN, NoCycles, Problem
from regenjax.planning.tuning.search import search_twist
from regenjax.planning.tuning.splitting_race import Heat, extended, race
from regenjax.planning.tuning.trial import CHECK_CYCLES, CHECK_STEPS, GOOD_CRUDE, Trial, trial
from regenjax.runner.ensembles import OutOfTime, TooManySteps
from regenjax.samplers import Crude, Sampler, Splitting, Twist, ZeroVarianceApprox
from regenjax.samplers.explored import explored
from regenjax.samplers.splitting import FittedSplitting
from regenjax.samplers.twist import default_sampler

APART = 3.0
"""Two pilots disagree if they are so many standard errors apart."""
WITNESS_ERROR = 0.05
"""A pilot that is to confirm another is run to this relative error, which shows a route of a fifth."""
WITNESS_STEPS = 6e7
"""It stops short of that error after so many steps: a few seconds."""
VAGUE = 0.25
"""A pilot with a larger relative error confirms nothing."""
SLOW = 2e6
"""Relative variance times steps, above which an error of 3% takes minutes, and a network may pay."""
QUICK_ENOUGH = SLOW / 20
"""A built-in twist that takes less work than this is not compared with others."""
DOUBT = 1000
"""A sampler with uneven weights, or a warning, counts as so many times slower: it hides its variance."""
TRIAL_STEPS = 6e6
"""About the most that a trial of long crude cycles takes in all."""
LONGEST_PILOT = 20_000
"""The steps after which a pilot's ensembles are given up."""


class Candidate(NamedTuple):
    """A sampler, and what its pilot showed."""

    sampler: Sampler
    reason: str
    opinion: Opinion
    work: float
    """The steps that a relative error of 1 would take."""
    warnings: tuple[WarningText, ...] = ()
    witness: Opinion | None = None
    """The best of the others' opinions, once it has been chosen."""


def _opinion(method: str, tried: Trial) -> Opinion:
    return Opinion(method, float(np.exp(tried.log_p)), (tried.variance / tried.cycles) ** 0.5)


def _tried(
    problem: Problem, method: str, sampler: Sampler, reason: str, *warnings: WarningText
) -> Candidate:
    cap = max(problem.max_steps or 0, CHECK_STEPS)
    tried = trial(problem.survey.model, sampler, key_for(0, PROBE, 0), cap, SMALL_BATCH)
    work = (tried.variance + 1e-9) * tried.steps
    work *= DOUBT if tried.uneven or warnings else 1
    return Candidate(sampler, reason, _opinion(method, tried), work, warnings)


def _offered(problem: Problem, budget: Budget) -> Iterator[Candidate]:
    """Try the changes of measure that the model gives."""
    model = problem.survey.model
    if isinstance(model, JumpModel):
        if defines(model, "log_guess"):
            yield _tried(problem, "the model's guess", ZeroVarianceApprox(), "the model's guess")
        return
    sampler, reason = default_sampler(model)
    if reason != NO_TWIST:
        yield _tried(problem, "the model's twist", sampler, reason)
        return
    has_twists = bool(jax.tree.leaves(model.untwisted()))
    found = search_twist(model, budget.share(0.3)) if has_twists else None
    if found is not None:
        reason = (
            f"found by a search, with a relative variance of {found.trial.variance:.2g} a cycle"
        )
        doubts = warnings_about(Tuned(False, True, False, found.lost_share))
        yield _tried(problem, "a fitted twist", found.sampler, reason, *doubts)


def _last_resorts(
    problem: Problem, region: Exploration | None, budget: Budget
) -> Iterator[Candidate]:
    """Try the samplers for a jump model that take long to fit, or cannot be trusted."""
    from regenjax.planning.tuning.tune import Options, tuned  # optax is slow to import

    if region is not None and region.reaches_target:
        size = region.listing.size
        sampler = explored(region.listing.states, region.hitting)
        doubts = warnings_about(Unsettled(size))
        yield _tried(
            problem, "the region's sampler", sampler, f"from solving {size:,} states", *doubts
        )
    options = Options(
        max_steps=CHECK_STEPS, from_region=not defines(problem.survey.model, "log_guess")
    )
    tuning = tuned(problem.survey, None, 0, options, budget.share(0.5), region)
    reason = f"a network, tuned to a relative variance of {tuning.relative_variance:.2g} a cycle"
    yield _tried(problem, "a network", tuning.sampler, reason, *tuning.warnings)


def _of_heat(heat: Heat) -> Candidate:
    gains = heat.found.gains
    opinion = Opinion("splitting", float(gains.mean()), (heat.variance / len(gains)) ** 0.5)
    reason = "splitting, in cycles"
    return Candidate(heat.sampler, reason, opinion, heat.variance * heat.steps)


def fitted_splitting(problem: Problem, sampler: Splitting, budget: Budget) -> Heat:
    """Fit the score of ensembles that run for one cycle."""
    watched = problem.watched(sampler, budget)
    capped = problem._replace(max_steps=problem.max_steps or LONGEST_PILOT)
    with budget.bar(None, "ensembles", "Fitting splitting") as bar:
        return race(capped.task(sampler, np.inf), watched, budget.share(0.3), bar.update)


def _splitting(problem: Problem, others: list[Candidate], budget: Budget) -> Iterator[Candidate]:
    try:
        heat = fitted_splitting(problem._replace(goes_on=False), Splitting(), budget)
    except (TooManySteps, OutOfTime):
        return
    if min(other.work for other in others) < _of_heat(heat).work:
        heat = extended(heat, WITNESS_ERROR, WITNESS_STEPS, budget.share(0.3))
    yield _of_heat(heat)


def _choose_among(candidates: list[Candidate], floor: float) -> Candidate:
    """Return the quickest that is confirmed. The chance of a hit is known to be at least `floor`."""
    opinions = [each.opinion for each in candidates if each.opinion.chance]
    bounds = [*opinions, Opinion("the explored states", floor, 1e-3)] if floor else opinions
    sound = [own for own in opinions if all(x.errors_above(own) <= APART for x in bounds)]

    def witness(candidate: Candidate) -> Opinion | None:
        others = [x for x in sound if x is not candidate.opinion and x.error < VAGUE]
        return min(others, key=lambda x: x.error, default=None)

    def rank(candidate: Candidate) -> tuple[bool, bool, float]:
        """With no change of measure, no route is steered away from, so those two need no witness."""
        needs_witness = not isinstance(candidate.sampler, Splitting | Crude)
        return (
            candidate.opinion not in sound,
            needs_witness and not witness(candidate),
            candidate.work,
        )

    best = min(candidates, key=rank)
    notes, other = [best.reason], witness(best)
    if other is not None and type(best.sampler) is not Crude:
        notes.append(f"{other.method} agrees")
    notes += [
        f"by {loser.method} a cycle hits with chance {loser.chance:.2g}, against "
        f"{best.opinion.chance:.2g}, so it misses a route"
        for loser in opinions
        if loser not in sound and loser is not best.opinion
    ]
    return best._replace(reason="; ".join(notes), witness=other)


def _crude_trial(problem: Problem, steps: float = 1.0) -> Trial:
    """Try crude cycles that are expected to take so many steps. Long ones are fewer."""
    cap = max(problem.max_steps or 0, CHECK_STEPS, int(min(20 * steps, TRIAL_STEPS / 10)))
    count = int(np.clip(TRIAL_STEPS / steps, 64, CHECK_CYCLES))
    return trial(problem.survey.model, Crude(), key_for(0, PROBE, 0), cap, count)


def _no_cycles(crude: Trial) -> NoCycles:
    how_often = "seldom" if crude.returns else "never"
    return NoCycles(f"it {how_often} starts afresh", only_long=crude.ended)


def _require_short_cycles(problem: Problem, region: Exploration | None, crude: Trial) -> None:
    model = problem.survey.model
    doubts = warnings_about(Claim(model)) if isinstance(model, Simulated) else []
    if doubts:
        raise NoCycles("its is_regeneration marks no fresh start", *doubts)
    if isinstance(model, JumpModel):
        long = max(crude.steps, region.steps[0] if region else 0) > LONG_CYCLE
        long &= crude.variance > GOOD_CRUDE  # if they often hit unaided, they still serve
    else:
        long = not crude.ended and (not crude.returns or model.default_twist() is None)
    if long:
        raise _no_cycles(crude)


def _has_own_sampler(model: JumpModel | RegenerativeModel) -> bool:
    if isinstance(model, JumpModel):
        return defines(model, "log_guess")
    return model.default_twist() is not None


def _built_in_twist(problem: Problem) -> Candidate | None:
    """Return the twist of a built-in model. It is tested against exact values, so it needs no witness."""
    model = problem.survey.model
    if isinstance(model, JumpModel) or has_own_code(model):
        return None
    own = _tried(problem, "the model's twist", *default_sampler(model))
    works = own.opinion.error < WITNESS_ERROR or own.work < QUICK_ENOUGH
    return own if works or not problem.may_split or own.work == np.inf else None


def _is_biased(model: Model, sampler: Sampler) -> bool:
    return isinstance(sampler, Twist) and any(wrong_weights(Setup(model, sampler, None)))


def _pilot(
    problem: Problem, region: Exploration | None, budget: Budget, tick: Callable[[], object]
) -> Candidate:
    built_in = _built_in_twist(problem)
    if built_in is not None:
        return built_in

    model = problem.survey.model
    is_jump = isinstance(model, JumpModel)
    may_split = problem.may_split or isinstance(model, Simulated)
    crude = _crude_trial(problem, region.steps[0] if region else 1.0)
    tick()
    if may_split:
        _require_short_cycles(problem, region, crude)
    is_common = crude.variance < GOOD_CRUDE
    reason = "the target is not rare" if is_common else "no other way to the target was found"
    opinion = _opinion("crude simulation", crude)
    plain = Candidate(Crude(), reason, opinion, crude.variance * crude.steps)
    if is_common and is_jump and crude.steps > LONG_CYCLE:
        return plain  # over so many steps, any change of measure would spread the weights
    if not _has_own_sampler(model) and (is_common or not crude.returns):
        return plain

    candidates = [plain]
    for offered in _offered(problem, budget):
        if _is_biased(model, offered.sampler):
            return offered  # it cannot be compared, and the result will say why
        candidates.append(offered)
        tick()
    if may_split and not is_common:
        candidates += _splitting(problem, candidates, budget)
    floor = float(region.least[0]) if region else 0.0
    best = _choose_among(candidates, floor)
    is_slow = best.work > (SLOW if problem.may_split else GOOD_CRUDE * crude.steps)
    if is_slow and is_jump and crude.ended and not budget.is_spent():
        candidates += _last_resorts(problem, region, budget)
        best = _choose_among(candidates, floor)

    if best.work == np.inf and crude.ended:
        raise EstimationError(_no_way(model))
    if budget.is_spent() and best.witness is None and not is_common:
        return best._replace(warnings=(*best.warnings, *warnings_about(Hurried("trying samplers"))))
    return best


def _no_way(model: Model) -> str:
    remedy = "a log_guess or an importance" if isinstance(model, JumpModel) else "an importance"
    return (
        f"No cycle of {name_of(model)} hit the target, under any method that was tried. Check that "
        f"the target can be reached. Then give the model {remedy}: a function of the state that "
        "rises towards the target."
    )


def best_candidate(problem: Problem, region: Exploration | None, budget: Budget) -> Candidate:
    """Choose for a model that is not solved, nor held by its region. Its cycles begin where they end."""
    name = f"candidate {problem.may_split} {problem.max_steps}"

    def pilot() -> Candidate:
        with budget.bar(None, "samplers", "Trying samplers") as bar:
            return _pilot(problem, region, budget, bar.update)

    return problem.survey.recall_within(budget, name, pilot)


def prefer_short_runs(problem: Problem, budget: Budget) -> None:
    """Raise `NoCycles` if the user's horizon is near, and the start is not soon revisited.

    Exploring for a better regeneration state would then take longer than the runs.
    """
    if problem.horizon is None or _crude_trial(problem).ended:
        return
    if problem.horizon < SHORT_RUN * problem.watched(Splitting(), budget).step_time:
        raise NoCycles("it seldom comes back to its start")


def named_splitting(problem: Problem, sampler: Splitting, budget: Budget) -> Sampler:
    """Fit the splitting that the user asked for, unless it has been. Long cycles raise `NoCycles`."""
    crude = _crude_trial(problem)
    if not crude.ended:
        raise _no_cycles(crude)
    _require_short_cycles(problem, None, crude)
    if isinstance(sampler, FittedSplitting):
        return sampler
    name = f"{sampler} {problem.max_steps} {problem.goes_on}"
    fit = functools.partial(fitted_splitting, problem, sampler, budget)
    return problem.survey.recall_within(budget, name, lambda: fit().sampler)
