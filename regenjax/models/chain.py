"""Finite chains given by a matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from regenjax.basics.extras import to_frame
from regenjax.basics.pytree import is_concrete, static
from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel
from regenjax.models.matrices import read_matrix, tidy
from regenjax.models.naming import Position, States, shown_as, shown_in, text_of

FIRST = Position(0)
ROW_SUM_TOLERANCE = 1e-5
"""How far a row's sum may be from what it should be, relative to its size.

Storm and PRISM have written probabilities to as few as six digits.
"""


if TYPE_CHECKING:
    from pandas import DataFrame


class _Given(NamedTuple):
    """A user's matrix and sets of states, once they have been read."""

    entries: sp.csr_array
    states: States
    target: np.ndarray
    avoided: np.ndarray
    """A mask of the states that end a run with no hit. None of them is in the target."""


class Chain(JumpModel):
    """A finite Markov chain, stored by rows. Make one with `from_rates` or `from_probabilities`.

    The moves of state `i` are entries `row_starts[i]` to `row_starts[i + 1]` of `columns` and
    `rates`. `target` is a mask over the states, and so is `avoid`, unless it is None. If the start
    is random, `starts` has each state's chance, and `start` is the likeliest that ends no run.
    From the PRISM language or JANI, row `i` of `valuations` has state `i`'s value of each of the
    `variables`. `time` is `"continuous"` or `"discrete"`, `degree` is the most moves out of any one
    state, and `names` has a name for each state, unless it is None.
    """

    rates: Numbers
    columns: Numbers
    row_starts: Numbers
    target: Numbers
    start: Numbers | int
    time: str = static()  # type: ignore[misc]
    degree: int = static()
    names: tuple[str, ...] | None = static(default=None)
    avoid: Numbers | None = None
    starts: Numbers | None = None
    variables: tuple[str, ...] | None = static(default=None)
    valuations: Numbers | None = None

    def __new__(cls, *args: object, **kwargs: object) -> "Chain":
        if (args or kwargs) and len(args) < 7 and "degree" not in kwargs:
            raise TypeError(
                "Say what the entries are: use Chain.from_rates(matrix, target) for continuous "
                "time, or Chain.from_probabilities(matrix, target) for discrete time."
            )
        return super().__new__(cls)

    @classmethod
    def from_rates(
        cls,
        matrix: object,
        target: object,
        start: object = FIRST,
        *,
        names: Sequence[object] | None = None,
        avoid: object = None,
    ) -> "Chain":
        """Return the continuous-time chain with these rates.

        Args:
            matrix: entry (i, j) is the rate from i to j. It may be dense or `scipy.sparse`; a data
                frame, whose labels name the states and align its two axes; a dict of dicts; or a
                NetworkX graph. The diagonal may hold zeros, self-loops, or a generator's negated row sums.
            target: the target states, as positions, names or a mask. In a dict or a graph, numbers
                are names.
            start: the state at time 0, by default the first; or a dict of each state's chance, as
                `{"ok": 0.9, "worn": 0.1}`.
            names: a name for each state, used in messages and reports.
            avoid: states that end the run with no hit. One that is in the target counts as a hit.
        """
        given = _read(matrix, names, target, avoid)
        states = given.states
        diagonal = given.entries.diagonal()
        entries = (given.entries - sp.diags_array(diagonal)).tocsr()
        _refuse_negative(entries, "rate", states)
        leaving = entries.sum(axis=1)
        wrong = (diagonal < 0) & (np.abs(diagonal + leaving) > ROW_SUM_TOLERANCE * leaving)
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"State {states.name(row)} has diagonal entry {diagonal[row]:g}, but its other "
                f"rates sum to {leaving[row]:g}. A generator's rows sum to 0; if its columns do, "
                "pass the transpose."
            )
        return cls._build(given._replace(entries=entries), start, "continuous")

    @classmethod
    def from_probabilities(
        cls,
        matrix: object,
        target: object,
        start: object = FIRST,
        *,
        names: Sequence[object] | None = None,
        avoid: object = None,
        normalise: bool = False,
    ) -> "Chain":
        """Return a discrete-time chain, whose T counts steps. The arguments are those of `from_rates`.

        Rows sum to 1, up to rounding; or, with `normalise`, each is divided by its sum, as counts
        need. An empty row is a state that is never left.
        """
        given = _read(matrix, names, target, avoid)
        entries = given.entries
        states = given.states
        _refuse_negative(entries, "probability", states)
        entries.eliminate_zeros()
        sums = entries.sum(axis=1)
        wrong = (sums > 0) & (np.abs(sums - 1) > ROW_SUM_TOLERANCE)
        if wrong.any() and not normalise:
            row = int(wrong.argmax())
            remedy = (
                "Correct the row. If these are counts, or were rounded, pass normalise=True "
                "(--normalise); and if they are rates, use continuous time."
            )
            if np.all(np.abs(entries.sum(axis=0) - 1) <= ROW_SUM_TOLERANCE):
                remedy = "The columns do sum to 1, so pass the transpose."
            elif sums.max() <= 1 + ROW_SUM_TOLERANCE:
                remedy += " If what is missing is the chance of a hit, add a target state for it."
            raise ValueError(
                f"The probabilities out of state {states.name(row)} sum to {sums[row]:.10g}, "
                f"not 1. {remedy}"
            )
        entries.data /= np.repeat(sums, np.diff(entries.indptr))
        return cls._build(given, start, "discrete")

    @classmethod
    def _build(cls, given: _Given, start: object, time: str) -> "Chain":
        entries, states, target, avoided = given
        chances = states.chances(start)
        # The likeliest start that ends no run, unless every start does.
        first = int(np.argmax(np.where(target | avoided, 1e-200, 1.0) * chances))
        if target[first]:
            raise ValueError(
                f"The start, state {states.name(first)}, is inside the target, so T is 0. "
                "Choose another start or target."
            )
        if avoided[first]:
            raise ValueError(
                f"The start, state {states.name(first)}, is avoided, so every run ends at once and "
                "the target cannot be reached. Choose another start, or avoid other states."
            )
        entries.eliminate_zeros()
        if entries.nnz == 0:
            raise ValueError("The matrix has no transitions, so the target cannot be reached.")
        columns = entries.indices.astype(np.int32)
        row_starts = entries.indptr.astype(np.int32)
        for array in (entries.data, columns, row_starts, target, avoided, chances):
            array.flags.writeable = False
        return cls(
            rates=entries.data,
            columns=columns,
            row_starts=row_starts,
            target=target,
            start=first,
            time=time,
            degree=int(np.diff(row_starts).max()),
            names=None if states.names is None else tuple(states.names),
            avoid=avoided if avoided.any() else None,
            starts=chances if np.count_nonzero(chances) > 1 else None,
        )

    def initial_state(self) -> Numbers | int:
        return self.start

    def transitions(self, state: Array) -> tuple[Array, Array]:
        row_starts = jnp.asarray(self.row_starts)
        entry = row_starts[state] + np.arange(self.degree)
        used = entry < row_starts[state + 1]
        entry = jnp.where(used, entry, 0)
        states = jnp.asarray(self.columns)[entry]
        rates = jnp.where(used, jnp.asarray(self.rates)[entry], 0)
        return states, rates

    def is_target(self, state: Array) -> Array:
        return jnp.asarray(self.target)[state]

    def is_avoided(self, state: Array) -> Array | bool:
        if self.avoid is None:
            return False
        return jnp.asarray(self.avoid)[state]

    def _defines(self, method: str) -> bool:
        return self.avoid is not None if method == "is_avoided" else super()._defines(method)

    def _name(self, state: np.ndarray) -> str:
        return shown_in(self, int(state))

    def to_frame(self) -> "DataFrame":
        """Return the transitions as a pandas data frame, laid out as an edge list for `rj.load`."""
        states = np.arange(len(self.target)) if self.names is None else np.array(self.names, object)
        heading = "rate" if self.time == "continuous" else "probability"
        sources = np.repeat(states, np.diff(self.row_starts))
        return to_frame({"from": sources, "to": states[self.columns], heading: self.rates})

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        if name != "rates":
            return super()._labels(name, shape)
        sources = np.repeat(np.arange(len(self.target)), np.diff(self.row_starts)).tolist()
        shown = [shown_in(self, state) for state in range(len(self.target))]
        ends = zip(sources, np.asarray(self.columns).tolist(), strict=True)
        return [f"{shown[a]} to {shown[b]}" for a, b in ends]

    def __repr__(self) -> str:
        text = f"Chain({np.size(self.target):,} states, {np.size(self.rates):,} transitions, "
        text += f"{self.time} time"
        if is_concrete(self) and np.ndim(self.start) == 0 and np.asarray(self.target).dtype == bool:
            start = f"state {shown_as(int(self.start), self.names)}"
            text += f", from {start if self.starts is None else 'a random start'}"
            text += f" to a target of {_count(self.target)}"
            if self.avoid is not None:
                text += f", avoiding {_count(self.avoid)}"
        return text + ")"


class Opened(Chain):
    """A chain with a random start. Its last state takes no time, and leads to each start."""

    def initial_state(self) -> int:
        return len(self.target) - 1

    def regeneration_state(self) -> Numbers | int:
        return self.start


def opened(chain: Chain) -> Opened:
    """Return a chain with a random start as one with a fixed start, given that it starts outside the
    target.
    """
    assert chain.starts is not None
    chances = np.where(chain.target, 0.0, chain.starts)
    starts = np.flatnonzero(chances).astype(np.int32)
    return Opened(
        rates=np.append(chain.rates, chances[starts] / chances.sum()),
        columns=np.append(chain.columns, starts),
        row_starts=np.append(chain.row_starts, np.int32(len(chain.rates) + len(starts))),
        target=np.append(chain.target, False),
        start=chain.start,
        time=chain.time,
        degree=max(chain.degree, len(starts)),
        names=chain.names,
        variables=chain.variables,
        valuations=chain.valuations,
        avoid=None if chain.avoid is None else np.append(chain.avoid, False),
    )


def has_random_start(model: object) -> bool:
    """Return whether `model` is a chain with several starts."""
    return isinstance(model, Chain) and model.starts is not None


def chance_at_zero(model: object) -> float:
    """Return P(T = 0), the chance that a random start lies in the target."""
    if isinstance(model, Chain) and model.starts is not None:
        return float(model.starts @ model.target)
    return 0.0


def state_number(chain: Chain, role: str, state: object) -> int:
    """Return the number of a state that a user gave by name or number. `role` names it in messages."""
    if isinstance(state, str) and chain.names is None and state.isdecimal():
        state = int(state)
    return States(len(chain.target), chain.names).one(role, state)


def _read(matrix: object, names: Sequence[object] | None, target: object, avoid: object) -> _Given:
    table = read_matrix(matrix)
    labels = table.names if names is None else [text_of(name) for name in names]
    states = States(table.entries.shape[0], labels, table.ordered)
    in_target = states.mask("target", target)
    if not in_target.any():
        raise ValueError("The target holds no state. Name at least one.")
    avoided = states.mask("avoid", [] if avoid is None else avoid) & ~in_target
    tidy(table.entries, in_target | avoided, states.names)
    return _Given(table.entries, states, in_target, avoided)


def _refuse_negative(entries: sp.csr_array, kind: str, states: States) -> None:
    if (entries.data < 0).any():
        at = int(np.argmax(entries.data < 0))
        row = int(np.searchsorted(entries.indptr, at, "right")) - 1
        raise ValueError(
            f"The {kind} from state {states.name(row)} to state {states.name(entries.indices[at])} is "
            f"{entries.data[at]:g}. It must not be negative."
        )


def _count(mask: Numbers) -> str:
    count = int(np.count_nonzero(mask))
    return "1 state" if count == 1 else f"{count:,} states"
