"""Finite chains given by a matrix."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from regenjax.basics.extras import to_frame
from regenjax.basics.pytree import is_concrete, static
from regenjax.models.jump import JumpModel
from regenjax.models.matrices import read_matrix, tidy
from regenjax.models.naming import Position, States, shown_as, shown_in, text_of

FIRST = Position(0)
ROW_SUM_TOLERANCE = 1e-5
"""Storm and PRISM have written probabilities to as few as six digits."""


class Chain(JumpModel):
    """A finite Markov chain, stored by rows. Make one with `from_rates` or `from_probabilities`.

    The moves of state `i` are entries `row_starts[i]` to `row_starts[i + 1]` of `columns` and
    `rates`. `target` is a mask over the states, and so is `avoid`, unless it is None. If the start
    is random, `starts` has each state's chance, and `start` is the likeliest that ends no run.
    From the PRISM language or JANI, row `i` of `valuations` has state `i`'s value of each of the
    `variables`.
    """

    rates: Any
    columns: Any
    row_starts: Any
    target: Any
    start: Any
    time: str = static()  # type: ignore[misc]
    degree: int = static()
    names: tuple[str, ...] | None = static(default=None)
    avoid: Any = None
    starts: Any = None
    variables: tuple[str, ...] | None = static(default=None)
    valuations: Any = None

    def __new__(cls, *args: Any, **kwargs: Any) -> "Chain":
        if (args or kwargs) and len(args) < 7 and "degree" not in kwargs:
            raise TypeError(
                "Say what the entries are: use Chain.from_rates(matrix, target) for continuous "
                "time, or Chain.from_probabilities(matrix, target) for discrete time."
            )
        return super().__new__(cls)

    @classmethod
    def from_rates(
        cls,
        matrix: Any,
        target: Any,
        start: Any = FIRST,
        *,
        names: Sequence[Any] | None = None,
        avoid: Any = None,
    ) -> "Chain":
        """A continuous-time chain.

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
        entries, states, masks = _read(matrix, names, target, avoid)
        diagonal = entries.diagonal()
        entries = (entries - sp.diags_array(diagonal)).tocsr()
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
        return cls._build(entries, states, masks, start, "continuous")

    @classmethod
    def from_probabilities(
        cls,
        matrix: Any,
        target: Any,
        start: Any = FIRST,
        *,
        names: Sequence[Any] | None = None,
        avoid: Any = None,
        normalise: bool = False,
    ) -> "Chain":
        """A discrete-time chain, whose T counts steps. The arguments are those of `from_rates`.

        Rows sum to 1, up to rounding; or, with `normalise`, each is divided by its sum, as counts
        need. An empty row is a state that is never left.
        """
        entries, states, masks = _read(matrix, names, target, avoid)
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
        return cls._build(entries, states, masks, start, "discrete")

    @classmethod
    def _build(cls, entries: Any, states: States, masks: Any, start: Any, time: str) -> "Chain":
        (mask, avoided) = masks
        chances = states.chances(start)
        names = states.names
        names = None if names is None else tuple(names)
        first = int(np.argmax(np.where(mask | avoided, 1e-200, 1.0) * chances))
        if mask[first]:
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
        arrays = [entries.data, entries.indices.astype(np.int32), entries.indptr.astype(np.int32)]
        for array in (*arrays, mask, avoided, chances):
            array.flags.writeable = False
        rates, columns, row_starts = arrays
        degree = int(np.diff(row_starts).max())
        rows = {"rates": rates, "columns": columns, "row_starts": row_starts, "degree": degree}
        rows["avoid"] = avoided if avoided.any() else None
        rows["starts"] = chances if np.count_nonzero(chances) > 1 else None
        return cls(**rows, target=mask, start=first, time=time, names=names)

    def initial_state(self) -> Any:
        return self.start

    def transitions(self, state: Array) -> tuple[Array, Array]:
        row_starts = jnp.asarray(self.row_starts)
        entry = row_starts[state] + np.arange(self.degree)
        used = entry < row_starts[state + 1]
        entry = jnp.where(used, entry, 0)
        return jnp.asarray(self.columns)[entry], jnp.where(used, jnp.asarray(self.rates)[entry], 0)

    def is_target(self, state: Array) -> Array:
        return jnp.asarray(self.target)[state]

    def is_avoided(self, state: Array) -> Any:
        return self.avoid is not None and jnp.asarray(self.avoid)[state]

    def _defines(self, method: str) -> bool:
        return self.avoid is not None if method == "is_avoided" else super()._defines(method)

    def _name(self, state: Any) -> str:
        return shown_in(self, int(state))

    def to_frame(self) -> Any:
        """The transitions as a pandas data frame, laid out as an edge list for `rj.load`."""
        states = np.arange(len(self.target)) if self.names is None else np.array(self.names, object)
        ends = {"from": np.repeat(states, np.diff(self.row_starts)), "to": states[self.columns]}
        return to_frame(ends | {"rate" if self.time == "continuous" else "probability": self.rates})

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

    def initial_state(self) -> Any:
        return len(self.target) - 1

    def regeneration_state(self) -> Any:
        return self.start


def opened(chain: Chain) -> Opened:
    """The same, given that it does not start in the target."""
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


def has_random_start(model: Any) -> bool:
    """Whether it is a chain with several starts."""
    return isinstance(model, Chain) and model.starts is not None


def chance_at_zero(model: Any) -> float:
    """P(T = 0)."""
    return float(model.starts @ model.target) if has_random_start(model) else 0.0


def state_number(chain: Chain, role: str, state: Any) -> int:
    """Of one state that a user gave, by name or number."""
    if isinstance(state, str) and chain.names is None and state.isdecimal():
        state = int(state)
    return States(len(chain.target), chain.names).one(role, state)


def _read(matrix: Any, names: Any, target: Any, avoid: Any) -> tuple[Any, States, Any]:
    """The entries, the states, and masks of the target and of those avoided."""
    entries, labels, ordered = read_matrix(matrix)
    states = States(
        entries.shape[0], labels if names is None else list(map(text_of, names)), ordered
    )
    if not (mask := states.mask("target", target)).any():
        raise ValueError("The target holds no state. Name at least one.")
    avoided = states.mask("avoid", [] if avoid is None else avoid) & ~mask
    tidy(entries, mask | avoided, states.names)
    return entries, states, (mask, avoided)


def _refuse_negative(entries: Any, kind: str, states: States) -> None:
    if (entries.data < 0).any():
        at = int(np.argmax(entries.data < 0))
        row = int(np.searchsorted(entries.indptr, at, "right")) - 1
        raise ValueError(
            f"The {kind} from state {states.name(row)} to state {states.name(entries.indices[at])} is "
            f"{entries.data[at]:g}. It must not be negative."
        )


def _count(mask: Any) -> str:
    return f"{(count := int(np.count_nonzero(mask))):,} state{'s' * (count != 1)}"
