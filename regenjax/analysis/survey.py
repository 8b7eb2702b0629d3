"""One object for all that is known of a model. Each front call makes one, and passes it down."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from regenjax.analysis.fingerprint import with_fingerprint
from regenjax.analysis.listing import MAX_STATES, Listing, list_moves, reachable
from regenjax.analysis.recurrent import Recurrent, moves_past_target, recurrent
from regenjax.analysis.regeneration import Landmarks, landmarks, read_state
from regenjax.analysis.solver.outcomes import Outcomes
from regenjax.analysis.solver.solution import MAX_SOLVED, Solution
from regenjax.basics import cache
from regenjax.basics.budget import Budget
from regenjax.basics.pytree import digest, is_concrete
from regenjax.basics.types import PyTree
from regenjax.models.base import Model
from regenjax.models.chain import Chain, has_random_start, opened
from regenjax.models.jump import JumpModel, defines
from regenjax.models.rates import state_name
from regenjax.models.search.breadth_first import MAX_DEPTH, Found
from regenjax.models.shapes import check_fields, check_methods, require_jump_model
from regenjax.models.simulator import Simulated, Simulator, starts_afresh
from regenjax.models.views import Rebased

T = TypeVar("T")
TABLE_STATES = 50_000
"""The most states for which a jump model's moves are put in tables.

A larger model runs from its `transitions`, unless it is a `Chain`, or its states are plain integers
that `all_states` names. Those are cheap to list, up to `MAX_STATES`. It is a round number.
"""


class MayMiss(ValueError):
    """Raised by a call that needs a target that is certain to be reached, when it is not."""


NEEDS_CERTAINTY = (
    "This question has an answer only if it is. Ask for the chance of ever reaching the target, or "
    "for the law of the runs that do, with rj.estimate or rj.solve."
)


class Survey:
    """A checked model, and all that has been found out about it without simulating.

    Each fact is worked out when it is first asked for. That needs the model's values, so it cannot be
    done while they are traced. Costly facts are kept between calls, under the model's `key`.

    Attributes:
        given: the user's own object.
        model: the model to run. It is `given` with its fingerprint, and with any other start or
            regeneration state.
        budget: the call's time limit and progress bars.
        whole: the survey of the same model from its own start and regeneration state.
        root: the survey of the user's own model. It differs from `whole` only for a `view`.
    """

    def __init__(
        self, given: Model, model: Model, budget: Budget, whole: "Survey | None" = None
    ) -> None:
        # Callers know which protocol these two follow from the path that they are on.
        self.given: Any = given
        self.model: Any = model
        self.budget = budget
        self.whole: Survey = whole or self
        self.root: Survey = whole.root if whole else self
        self._moves: Listing | None = None

    @classmethod
    def of(cls, given: object, progress: bool | None = None) -> "Survey":
        """Check a user's model, take the fingerprint of its code, and return its survey."""
        checked = check_fields(given)
        model = checked
        if isinstance(checked, Simulator):
            model = Simulated(checked)
        elif isinstance(checked, Chain) and has_random_start(checked) and is_concrete(checked):
            model = opened(checked)
        model = with_fingerprint(model)
        check_methods(model)
        return cls(checked, model, Budget(progress))

    def between(self, start: ArrayLike, regeneration: ArrayLike) -> "Survey":
        """Return the survey of the same model with this start and this regeneration state."""
        model = Rebased(
            self.whole.model, np.asarray(start, np.int32), np.asarray(regeneration, np.int32)
        )
        return Survey(self.given, model, self.budget, self.whole)

    def view(self, model: JumpModel, moves: Listing | None) -> "Survey":
        """Return the survey of a model that is made from this one, such as one with another target.

        A view is never searched, so `moves` must be its list of moves, or None if it has too many.
        """
        view = Survey(self.given, model, self.budget)
        view.root = self.root
        view._moves = moves
        return view

    def regenerating_at(self, state: object) -> "Survey":
        """Return the survey with the regeneration state that the user named; for None, this one."""
        if state is None:
            return self
        if not isinstance(self.given, JumpModel):
            raise ValueError(
                "regeneration= is for jump models. A general model says itself when it regenerates."
            )
        start = self.landmarks.start
        return self.between(start, read_state(self.given, state, start))

    def afresh(self) -> "Survey":
        """Return a new survey of the model's code as it is now, with the same landmarks.

        A survey that outlives its call needs this, since a notebook may have edited what the model
        reads.
        """
        whole = Survey.of(self.given, self.budget.progress)
        return whole if self.whole is self else whole.between(*self.landmarks)

    def is_current(self) -> bool:
        """Return whether the model's code still does what it did when it was surveyed."""
        return Survey.of(self.given).key == self.root.key

    @functools.cached_property
    def key(self) -> Hashable:
        """The cache key, which is equal for models with the same classes, code and values."""
        if self.whole is self:
            return _key(self.model)
        start, regeneration = self.landmarks
        return self.whole.key, start.tobytes(), regeneration.tobytes()

    def recall(self, what: str, make: Callable[[], T], *about: PyTree) -> T:
        """Return `make()`, from the cache if it has been found before for an equal model.

        `what` names the fact, and `about` holds anything besides the model on which it depends.
        """
        return cache.recall((self.key, what, _key(about)), make)

    def recall_within(self, budget: Budget, what: str, make: Callable[[], T]) -> T:
        """Return what `recall` does, for work that a time limit may cut short.

        What is found under a limit is not kept, since a later call may have longer.
        """
        unlimited = budget.deadline == math.inf
        return cache.recall((self.key, what, _key(())), make, keep=unlimited)

    @functools.cached_property
    def landmarks(self) -> Landmarks:
        """A jump model's start and regeneration state."""
        return landmarks(self.model)

    def moves_within(self, limit: int) -> Listing | None:
        """Return the model's list of moves, or None if a search finds more than `limit` states.

        The one list serves every start and regeneration state. Once found, it is returned for any limit.
        """
        whole = self.whole

        def find() -> Listing | None:
            return list_moves(whole.model, whole.landmarks.start, limit, self.budget)

        if whole._moves is None and whole is self.root:
            whole._moves = whole.recall("moves", find, limit)
        return whole._moves

    def listing_within(self, limit: int = MAX_STATES) -> Listing | None:
        """Return the listing from this survey's start, or None if it has more than `limit` states."""
        moves = self.moves_within(limit)
        start, regeneration = self.landmarks
        if moves is None:
            return None
        listing = self.recall("listing", lambda: reachable(self.model, moves, start, regeneration))
        return listing if listing and listing.size <= limit else None

    @functools.cached_property
    def listing(self) -> Listing | None:
        """The listing of a jump model that is small enough for tables, and None for any other model."""
        if not isinstance(self.given, JumpModel):
            return None
        numbered = defines(self.given, "all_states") and self.landmarks.start.ndim == 0
        cheap = isinstance(self.given, Chain) or numbered
        return self.listing_within(MAX_STATES if cheap else TABLE_STATES)

    @functools.cached_property
    def solvable(self) -> Listing:
        """The listing for the exact solver. A model that has none raises a `ValueError`."""
        require_jump_model(self.given)
        limit = MAX_STATES if defines(self.given, "all_states") else MAX_SOLVED
        listing = self.listing_within(limit)
        if listing is None or listing.size > MAX_SOLVED:
            raise ValueError(
                f"{type(self.given).__name__} has too many states to solve exactly. The limit is "
                f"{MAX_SOLVED:,}; without an all_states method, fewer if they are wide, and all within "
                f"{MAX_DEPTH:,} moves of the start. rj.estimate has no such limit."
            )
        return listing

    @property
    def may_miss(self) -> bool:
        """Whether the listing, or else an `is_avoided` method, shows that the target may be missed."""
        if self.listing is None:
            return defines(self.whole.model, "is_avoided")
        return bool(self.listing.doomed.any())

    def require_certain(self, listing: Listing | None) -> None:
        """Raise `MayMiss` if the model may never reach its target, by `listing` if there is one."""
        may_miss = self.may_miss if listing is None else listing.doomed.any()
        if not may_miss:
            return
        cause = "some states are avoided"
        if listing is not None:
            trap = listing.states[listing.doomed.argmax()]
            cause = f"there is no way to it from state {state_name(self.model, trap)}"
        raise MayMiss(f"The target is not certain to be reached: {cause}. {NEEDS_CERTAINTY}")

    @functools.cached_property
    def has_cycles(self) -> bool:
        """Whether the model regenerates. All do but a simulator that never starts afresh."""
        return not isinstance(self.model, Simulated) or starts_afresh(self.model)

    def require_cycles(self) -> None:
        """Raise a `ValueError` for a simulator that has no cycles."""
        if not self.has_cycles:
            raise ValueError(
                f"This call works on cycles, and {type(self.given).__name__} has none. Give it an "
                "is_regeneration that holds in its initial state, and no draw_start; or use "
                "rj.estimate, rj.long_run or rj.study, which need no cycles."
            )

    @functools.cached_property
    def solution(self) -> Solution:
        """The exact solution. A model that may miss its target raises `MayMiss`."""
        listing = self.solvable
        self.require_certain(listing)
        return self.recall("solution", lambda: Solution(listing))

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        """The exact solution of a model that may miss its target."""
        return self.recall("outcomes", lambda: Outcomes(self.solvable))

    def past_target(self, limit: int) -> Found:
        """Search the model as it goes on past its target, and return up to about `limit` states' moves."""
        whole = self.whole
        if defines(whole.model, "is_avoided"):
            raise ValueError(
                "A run that ends in an avoided state has no long run. Leave out avoid."
            )
        start = whole.landmarks.start
        return whole.recall(
            "onward", lambda: moves_past_target(whole.model, start, limit, self.budget), limit
        )

    @functools.cached_property
    def recurrent(self) -> Recurrent | None:
        """The states of the long run, or None if they are too many for tables."""
        found = self.past_target(TABLE_STATES)
        if found.done < len(found.states):
            return None
        whole = self.whole
        start = whole.landmarks.start
        return whole.recall("recurrent", lambda: recurrent(whole.model, found, start, found.done))


def _key(tree: PyTree) -> Hashable:
    return jax.tree.structure(tree), digest(tree)
