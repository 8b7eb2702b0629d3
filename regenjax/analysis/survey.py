"""One object for all that is known of a model. Each front call makes one, and passes it down."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from regenjax.analysis.fingerprint import with_fingerprint
from regenjax.analysis.listing import MAX_STATES, Listing, list_moves, reachable
from regenjax.analysis.recurrent import Recurrent, moves_past_target, recurrent
from regenjax.analysis.regeneration import landmarks, read_state
from regenjax.analysis.solver.outcomes import Outcomes
from regenjax.analysis.solver.solution import MAX_SOLVED, Solution
from regenjax.basics import cache
from regenjax.basics.budget import Budget
from regenjax.basics.pytree import digest, is_concrete
from regenjax.models.chain import Chain, has_random_start, opened
from regenjax.models.jump import JumpModel, defines
from regenjax.models.rates import state_name
from regenjax.models.search.breadth_first import MAX_DEPTH, Found
from regenjax.models.shapes import check_fields, check_methods, require_jump_model
from regenjax.models.simulator import Simulated, Simulator, starts_afresh
from regenjax.models.views import Rebased

T = TypeVar("T")
TABLE_STATES = 50_000
"""A model with more states runs from its `transitions`, unless they are plain numbers that it names."""


class MayMiss(ValueError):
    """The target is not certain to be reached."""


ONLY_PLAIN = (
    "Only rj.estimate and rj.solve take {}. For the rest, make a model whose target is certain to "
    "be reached from one start."
)


class Survey:
    """A model that is well formed. The rest is found when first needed, and then needs its values.

    Attributes:
        given: the user's own object.
        model: what to run: that with its fingerprint, and with any other start or regeneration state.
        whole: the survey from the model's own start and regeneration state.
        root: that of the user's own model, of which this may be a view.
    """

    def __init__(
        self, given: Any, model: Any, budget: Budget, whole: "Survey | None" = None
    ) -> None:
        self.given, self.model, self.budget, self.whole = given, model, budget, whole or self
        self.root: Survey = whole.root if whole else self
        self._moves: Listing | None = None

    @classmethod
    def of(cls, given: Any, progress: bool | None = None) -> "Survey":
        """Check a model, and take the fingerprint of its code."""
        check_fields(given)
        random = has_random_start(given) and is_concrete(given)
        model = opened(given) if random else given
        model = with_fingerprint(Simulated(given) if isinstance(given, Simulator) else model)
        check_methods(model)
        return cls(given, model, Budget(progress))

    def between(self, start: np.ndarray, regeneration: np.ndarray) -> "Survey":
        """The same model, with this start and this regeneration state."""
        ends = (np.asarray(state, np.int32) for state in (start, regeneration))
        return Survey(self.given, Rebased(self.whole.model, *ends), self.budget, self.whole)

    def view(self, model: JumpModel, moves: Listing | None) -> "Survey":
        """Of a model that is made from this one, with its list of moves if it can have one."""
        view = Survey(self.given, model, self.budget)
        view.root = self.root
        view._moves = moves
        return view

    def regenerating_at(self, state: Any) -> "Survey":
        """With the regeneration state that the user named, if any."""
        if state is None:
            return self
        if not isinstance(self.given, JumpModel):
            raise ValueError(
                "regeneration= is for jump models. A general model says itself when it regenerates."
            )
        return self.between(self.landmarks[0], read_state(self.given, state, self.landmarks[0]))

    def afresh(self) -> "Survey":
        """The same, for the model's code as it is now. A survey that outlives its call needs that."""
        whole = Survey.of(self.given, self.budget.progress)
        return whole if self.whole is self else whole.between(*self.landmarks)

    def is_current(self) -> bool:
        """Whether the model's code is still what it was."""
        return Survey.of(self.given).key == self.root.key

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for models with the same classes, code and values."""
        if self.whole is self:
            return _key(self.model)
        return self.whole.key, *(state.tobytes() for state in self.landmarks)

    def recall(self, what: str, make: Callable[[], T], *about: Any) -> T:
        """What `make()` finds out about the model, and about any further pytrees."""
        return cache.recall((self.key, what, _key(about)), make)

    def recall_within(self, budget: Budget, what: str, make: Callable[[], T]) -> T:
        """The same. What is found against the clock is not kept, since a later call may have longer."""
        return cache.recall((self.key, what, _key(())), make, keep=budget.deadline == math.inf)

    @functools.cached_property
    def landmarks(self) -> tuple[np.ndarray, np.ndarray]:
        """A jump model's start and regeneration state."""
        return landmarks(self.model)

    def moves_within(self, limit: int) -> Listing | None:
        """The one list of moves, which serves every start and regeneration state."""
        whole = self.whole
        if whole._moves is None and whole is self.root:
            find = functools.partial(
                list_moves, whole.model, whole.landmarks[0], limit, self.budget
            )
            whole._moves = whole.recall("moves", find, limit)
        return whole._moves

    def listing_within(self, limit: int = MAX_STATES) -> Listing | None:
        """The listing, if there are no more states than this."""
        moves = self.moves_within(limit)
        ends = self.landmarks
        found = moves and self.recall("listing", lambda: reachable(self.model, moves, *ends))
        return found if found and found.size <= limit else None

    @functools.cached_property
    def listing(self) -> Listing | None:
        """Of a jump model that is small enough for tables."""
        if not isinstance(given := self.given, JumpModel):
            return None
        numbered = defines(given, "all_states") and not self.landmarks[0].ndim
        cheap = isinstance(given, Chain) or numbered
        return self.listing_within(MAX_STATES if cheap else TABLE_STATES)

    @functools.cached_property
    def solvable(self) -> Listing:
        """The listing for the exact solver. It is an error if there is none."""
        require_jump_model(self.given)
        limit = MAX_STATES if defines(self.given, "all_states") else MAX_SOLVED
        if (listing := self.listing_within(limit)) is None or listing.size > MAX_SOLVED:
            raise ValueError(
                f"{type(self.given).__name__} has too many states to solve exactly. The limit is "
                f"{MAX_SOLVED:,}; without an all_states method, fewer if they are wide, and all within "
                f"{MAX_DEPTH:,} moves of the start. rj.estimate has no such limit."
            )
        return listing

    @property
    def may_miss(self) -> bool:
        """Whether it is known, with no exploring, that the target may be missed."""
        listing = self.listing
        return bool(listing.doomed.any()) if listing else defines(self.whole.model, "is_avoided")

    def require_certain(self, listing: Listing | None) -> None:
        """Refuse a model that may never reach its target."""
        if listing.doomed.any() if listing else self.may_miss:
            state = listing and state_name(self.model, listing.states[listing.doomed.argmax()])
            cause = (
                f"there is no way to it from state {state}" if state else "some states are avoided"
            )
            refusal = ONLY_PLAIN.format("such a target")
            raise MayMiss(f"The target is not certain to be reached: {cause}. {refusal}")

    @functools.cached_property
    def has_cycles(self) -> bool:
        """False for a simulator that does not start afresh from its one initial state."""
        return not isinstance(self.model, Simulated) or starts_afresh(self.model)

    def require_cycles(self) -> None:
        """Refuse a simulator that has none."""
        if not self.has_cycles:
            raise ValueError(
                f"This call works on cycles, and {type(self.given).__name__} has none. Give it an "
                "is_regeneration that holds in its initial state, and no draw_start; or use "
                "rj.estimate, rj.long_run or rj.study, which need no cycles."
            )

    def require_one_start(self) -> None:
        """Refuse a random start."""
        if has_random_start(self.given):
            raise ValueError(f"The chain's start is random. {ONLY_PLAIN.format('that')}")

    @functools.cached_property
    def solution(self) -> Solution:
        """The exact one, of a model that is certain to hit."""
        self.require_certain(listing := self.solvable)
        return self.recall("solution", lambda: Solution(listing))

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        """The same for one that is not."""
        return self.recall("outcomes", lambda: Outcomes(self.solvable))

    def past_target(self, limit: int) -> Found:
        """The moves of the model as it goes on past its target, as far as they can be found."""
        whole = self.whole
        if defines(whole.model, "is_avoided"):
            raise ValueError(
                "A run that ends in an avoided state has no long run. Leave out avoid."
            )
        model = whole.model
        start = whole.landmarks[0]
        return whole.recall(
            "onward", lambda: moves_past_target(model, start, limit, self.budget), limit
        )

    @functools.cached_property
    def recurrent(self) -> Recurrent | None:
        """The states of the long run, if they are few enough for tables."""
        found = self.past_target(TABLE_STATES)
        whole = self.whole
        if found.done < len(found.states):
            return None
        return whole.recall(
            "recurrent", lambda: recurrent(whole.model, found, whole.landmarks[0], found.done)
        )


def _key(tree: Any) -> Hashable:
    return jax.tree.structure(tree), digest(tree)
