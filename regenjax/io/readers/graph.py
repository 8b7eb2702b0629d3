"""What every reader of chains gives, and how it becomes a `Chain` with a target and a start."""

import dataclasses
import functools
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.basics.pytree import replaced
from regenjax.io.readers.names import clean_name, find_name
from regenjax.io.readers.options import Options
from regenjax.io.text import limits
from regenjax.models import Chain
from regenjax.models.naming import Position, shown_in

Moves = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Sources, destinations, and rates or probabilities. Repeated pairs of states add up."""
Labels = dict[str, np.ndarray]
"""For each label, the states in which it holds."""

_TIMES = {"ctmc": "continuous", "dtmc": "discrete"}
_OTHER_TYPES = {
    "mdp": "an MDP (Markov decision process)",
    "ctmdp": "a continuous-time MDP",
    "pomdp": "a POMDP (partially observable MDP)",
    "ma": "a Markov automaton",
    "markov automaton": "a Markov automaton",
    "smg": "a stochastic game (SMG)",
    "idtmc": "an interval model (IDTMC)",
    "imdp": "an interval MDP (IMDP)",
}


def time_of_type(model_type: str) -> str:
    """The kind of time of a model type of PRISM or Storm. All but chains are refused by name."""
    if (word := model_type.lower()) in _TIMES:
        return _TIMES[word]
    kind = _OTHER_TYPES.get(word, f"a model of type {model_type[:40]!r}")
    raise ValueError(
        f"This is {kind}. Only Markov chains with one value a transition are read: "
        "export a DTMC or a CTMC."
    )


def join(parts: Iterable[Moves]) -> Moves:
    """The moves of all the blocks of a file."""
    source, dest, value = map(np.concatenate, zip(*parts, strict=True))
    return source, dest, value


@dataclasses.dataclass(frozen=True)
class Graph:
    """A chain as a file gives it. Users pick states by `names`, or else by label or number."""

    size: int
    moves: Moves
    time: str | None
    labels: Labels = dataclasses.field(default_factory=dict)
    names: list[str] | None = None
    variables: tuple[str, ...] | None = None
    valuations: np.ndarray | None = None

    def chain(self, options: Options) -> Chain:
        source, dest, value = self.moves
        if not len(source):
            raise ValueError("The file has no transitions. Check that it was written in full.")
        self._check_degree()
        time = options.settle_time(self.time)
        target = self._target(options.target)
        start = self._start(options.start)
        matrix = sp.csr_array((value, (source, dest)), shape=(self.size, self.size))
        if time == "continuous":
            options.refuse("rates", "normalise")
        by_chances = functools.partial(Chain.from_probabilities, normalise=bool(options.normalise))
        build = Chain.from_rates if time == "continuous" else by_chances
        avoid = None if options.avoid is None else self._select("avoid", options.avoid)
        chain = build(matrix, target, start, names=self.names, avoid=avoid)
        return replaced(chain, variables=self.variables, valuations=self.valuations)

    def _check_degree(self) -> None:
        degrees = np.bincount(self.moves[0])
        if degrees[state := int(degrees.argmax())] > limits.MAX_DEGREE:
            raise ValueError(
                f"State {self.names[state] if self.names else state} has {degrees[state]:,} "
                f"transitions, and the limit is {limits.MAX_DEGREE:,}. Merge some of them."
            )

    def _target(self, target: Any) -> np.ndarray:
        if target is None and not self._knows("target"):
            raise ValueError(f"Name the target with target= (--target). {self._choices()}")
        mask = self._select("target", "target" if target is None else target)
        if not mask.any():
            raise ValueError(
                f"The target, {'target' if target is None else target!r}, holds in no state. "
                "Choose another with target= (--target)."
            )
        return mask

    def _start(self, start: Any) -> Any:
        if isinstance(start, Mapping):
            chances = {self._start(state): chance for state, chance in start.items()}
            if len(chances) < len(start):
                raise ValueError("start names one state twice. Add up its chances.")
            return chances
        if start is None and "init" not in self.labels:
            if self.labels and self.names is None:
                warn(
                    "No state is labelled init, so the start is taken to be state 0. In PRISM's "
                    "exports it is often another. Name it with start= (--start)."
                )
            return Position(0)
        states = np.flatnonzero(self._select("start", "init" if start is None else start))
        if len(states) != 1:
            what = "initial states" if start is None else f"states that match {start!r}"
            named = [self.names[i] if self.names else shown_in(self, i) for i in states[:21]]
            raise ValueError(
                f"There are {len(states):,} {what}{f' ({_some(named)})' if named else ''}. "
                "Choose one state with start= (--start)."
            )
        return Position(states[0])

    def _select(self, role: str, wanted: Any) -> np.ndarray:
        """A mask, from one word or number, a list, `"a,b"`, or `"!a"` for a complement."""
        mask = np.zeros(self.size, bool)
        complement = False
        if isinstance(wanted, str) and not self._knows(wanted):
            complement = wanted.lstrip().startswith("!")
            wanted = wanted.strip().removeprefix("!")
            wanted = wanted if self._knows(wanted) else wanted.split(",")
        if isinstance(wanted, np.ndarray):
            wanted = wanted.tolist()
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        items = list(wanted) if several else [wanted]
        # A few names are found faster by scanning than by indexing them all.
        index = {name: i for i, name in enumerate(self.names or ())} if len(items) > 8 else {}
        for item in items:
            if isinstance(item, bool) or not isinstance(item, str | numbers.Integral):
                raise ValueError(f"{role} takes names or numbers of states, not {item!r}.")
            word = str(item)
            mask[index[word] if word in index else self._states(role, word)] = True
        return ~mask if complement else mask

    def _knows(self, word: str) -> bool:
        if self.names is not None:
            return find_name(self.names, word) is not None
        return word in self.labels

    def _states(self, role: str, word: str) -> Any:
        if self.names is not None:
            if (state := find_name(self.names, word)) is None:
                valid.choice(f"{role} state", clean_name(word), self.names)
            return state
        word = word if word in self.labels else word.strip().strip('"')
        if word.isdecimal() and word not in self.labels:
            if int(word) >= self.size:
                raise ValueError(f"{role} must name states from 0 to {self.size - 1}, not {word}.")
            return int(word)
        if not self.labels:
            raise ValueError(f"Unknown {role} label {word!r}. {self._choices()}")
        return self.labels[valid.choice(f"{role} label", word, self.labels)]

    def _choices(self) -> str:
        if self.names is not None:
            return f"The states are {_some([repr(name) for name in self.names[:21]])}."
        if self.labels:
            listed = _some([repr(name) for name in self.labels])
            return f'The labels are {listed}. Put "!" before one for its complement.'
        return (
            "No labels were found. Give numbers of states, counted from 0, and start= (--start) "
            "unless the start is 0. Or name a .tra file's label file with labels= (--labels)."
        )


def _some(words: Collection[str]) -> str:
    return ", ".join(list(words)[:20]) + (", ..." if len(words) > 20 else "")
