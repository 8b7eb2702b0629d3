"""The ways in which users pick a chain's states: by position, by name, or by a mask."""

import functools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.basics.types import Numbers


class Position(int):
    """A position that cannot have been meant as a name."""


def _plain(state: object) -> object:
    """Return a state with Python's numbers in place of NumPy's, which print differently."""
    if isinstance(state, tuple):
        return tuple(map(_plain, state))
    return state.item() if isinstance(state, np.generic) else state


def text_of(state: object) -> str:
    """Return a state's name, from whatever object stands for it."""
    return str(_plain(state))


def shown_as(state: int, names: Sequence[str] | None) -> str:
    """Return a state as a message shows it: its name in quotes, or else its position."""
    return repr(names[state]) if names and state < len(names) else str(state)


def valuation(variables: Sequence[str], values: ArrayLike) -> str:
    """Return a state of a model in the PRISM language or JANI as text, such as `(n=1, up=0)`."""
    pairs = zip(variables, np.asarray(values).tolist(), strict=True)
    return f"({', '.join(f'{variable}={value}' for variable, value in pairs)})"


class _Named(Protocol):
    """The fields by which the states of a `Chain`, or of a graph read from a file, are shown."""

    @property
    def names(self) -> Sequence[str] | None: ...
    @property
    def variables(self) -> Sequence[str] | None: ...
    @property
    def valuations(self) -> Numbers | None: ...


def shown_in(chain: _Named, state: int) -> str:
    """Return a chain's state as a message shows it, with the values of any variables."""
    if chain.variables is None or chain.valuations is None or state >= len(chain.valuations):
        return shown_as(state, chain.names)
    return f"{state} {valuation(chain.variables, chain.valuations[state])}"


class States:
    """The states of one chain, among which users' names, positions and masks are looked up.

    A number that a user gives is a position, unless the states are not `ordered`, as in a dict or a
    graph. Then it is a name.
    """

    def __init__(self, size: int, names: Sequence[str] | None, ordered: bool = True) -> None:
        self.size = size
        self.names = names
        self.ordered = ordered
        if names is not None and not len(names) == len(set(names)) == size:
            raise ValueError(f"names must give each of the {size} states a name of its own.")

    @functools.cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names or ())}

    def name(self, state: int) -> str:
        return shown_as(state, self.names)

    def _is_one(self, given: object) -> bool:
        """Return whether `given` stands for one state, and not for several. A tuple may be a name."""
        if isinstance(given, tuple):
            return text_of(given) in self._numbers
        return (
            isinstance(given, str)
            or not isinstance(given, Iterable)
            or getattr(given, "ndim", 1) == 0
        )

    def one(self, role: str, state: Any) -> int:
        """Return the position of one state. `role` says in messages what the state is for."""
        if not self._is_one(state):
            raise ValueError(f"{role} must be one state, not {state!r}.")
        state = state.item() if hasattr(state, "item") else state
        named = None if isinstance(state, Position) else self._numbers.get(text_of(state))
        whole = isinstance(state, numbers.Integral) and not isinstance(state, bool)
        if isinstance(state, Position) or (whole and self.ordered and 0 <= state < self.size):
            if named not in (None, state):
                warn(
                    f"{role}={state} is taken as a position, which is the state {self.name(state)}. "
                    f"For the state that is named {state}, write {str(state)!r}; and to say that you "
                    f"mean the position, write its name, {self.name(state)}."
                )
            return int(state)
        if named is None and self.names and (not whole or not self.ordered):
            valid.choice(f"{role} state", text_of(state), self._numbers)
        if named is None:
            raise ValueError(f"{role} must name states from 0 to {self.size - 1}, not {state!r}.")
        return named

    def mask(self, role: str, given: Any) -> np.ndarray:
        """Return a mask over the states, from one state, several, or a mask.

        A pandas mask goes by its labels. A name after "!" stands for all other states.
        """
        if isinstance(given, str) and given.startswith("!") and given not in self._numbers:
            return ~self.mask(role, given[1:])
        mask = np.zeros(self.size, bool)
        if self._is_one(given):
            mask[self.one(role, given)] = True
            return mask

        items = given if isinstance(given, np.ndarray) else list(given)
        numeric = all(
            isinstance(x, numbers.Number | np.bool_) or hasattr(x, "dtype") for x in items[:99]
        )
        values = np.asarray(items if numeric else None)
        is_bool = values.dtype == bool
        if is_bool or (values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all()):
            is_series = hasattr(given, "to_numpy") and hasattr(given, "index")
            labels = [text_of(x) for x in given.index] if is_series else []
            labels_known = labels and set(labels) <= self._numbers.keys()
            if labels_known and (is_bool or len(labels) == self.size):
                mask[[self._numbers[x] for x in labels]] = values
                return mask
            if values.shape == (self.size,):
                mask[:] = values
                return mask

        are_positions = values.dtype.kind in "iu" and not self.names
        if are_positions and np.all((values >= 0) & (values < self.size)):
            mask[values] = True
        else:
            mask[[self.one(role, item) for item in items]] = True
        return mask

    def chances(self, start: object) -> np.ndarray:
        """Return the chance of starting in each state, from one state or a dict of chances."""
        chances = np.zeros(self.size)
        if not hasattr(start, "items"):
            if not self._is_one(start):
                raise ValueError(
                    f"start must be one state, not {start!r}. For a random start, give each state's "
                    "chance in a dict."
                )
            chances[self.one("start", start)] = 1.0
            return chances
        for state, chance in start.items():
            chance = valid.positive(f"The chance of starting in {state!r}", chance, zero=True)
            chances[self.one("start", state)] += chance
        if abs(chances.sum() - 1) > 1e-5:
            raise ValueError(
                f"The chances of the starts sum to {chances.sum():.10g}, not 1. Correct them."
            )
        return chances / chances.sum()
