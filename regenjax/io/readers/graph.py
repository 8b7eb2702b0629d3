"""What every reader of chains gives, and how it becomes a `Chain` with a target and a start."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import NamedTuple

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

Labels = dict[str, np.ndarray]
"""For each label, the states in which it holds."""

_MOST_SHOWN = 20
"""How many states or labels a message lists. It is a judgement of what can be read."""
_MOST_SCANNED = 8
"""Up to this many states are found by scanning the names, and more by an index. It is a judgement."""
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


class Arcs(NamedTuple):
    """A chain's transitions, as three arrays of one length. Repeated pairs of states add up."""

    source: np.ndarray
    dest: np.ndarray
    value: np.ndarray
    """Rates or probabilities."""


def time_of_type(model_type: str) -> str:
    """Return the kind of time of a model type of PRISM or Storm. All but chains are refused."""
    word = model_type.lower()
    if word in _TIMES:
        return _TIMES[word]
    kind = _OTHER_TYPES.get(word, f"a model of type {model_type[:40]!r}")
    raise ValueError(
        f"This is {kind}. Only Markov chains with one value a transition are read: "
        "export a DTMC or a CTMC."
    )


def join(parts: Iterable[Arcs]) -> Arcs:
    """Return the moves of all the blocks of a file, in order."""
    blocks = list(parts)
    return Arcs(
        source=np.concatenate([block.source for block in blocks]),
        dest=np.concatenate([block.dest for block in blocks]),
        value=np.concatenate([block.value for block in blocks]),
    )


def as_list(given: object) -> list[object]:
    """Return the items of an option that takes one thing or several. A string is one thing."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]


def is_name_or_number(item: object) -> bool:
    """Whether an item is of a type that can stand for a state: a string or a whole number."""
    return isinstance(item, str | numbers.Integral) and not isinstance(item, bool)


@dataclasses.dataclass(frozen=True)
class Graph:
    """A chain as a file gives it. Users pick states by `names`, or else by label or number."""

    size: int
    """The number of states, which are numbered from 0."""
    moves: Arcs
    time: str | None
    """`"continuous"` or `"discrete"`, or None if the file does not say."""
    labels: Labels = dataclasses.field(default_factory=dict)
    names: list[str] | None = None
    variables: tuple[str, ...] | None = None
    """The names of the variables, for a chain that was listed from a modelling language."""
    valuations: np.ndarray | None = None
    """The values of those variables, with a row for each state."""

    def chain(self, options: Options) -> Chain:
        """Return the chain, with the target, start and avoided states that the options name."""
        moves = self.moves
        if not len(moves.source):
            raise ValueError("The file has no transitions. Check that it was written in full.")
        self._check_degree()
        time = options.settle_time(self.time)
        target = self._target(options.target)
        start = self._start(options.start)
        matrix = sp.csr_array(
            (moves.value, (moves.source, moves.dest)), shape=(self.size, self.size)
        )
        if time == "continuous":
            options.refuse("rates", "normalise")
        avoid = None if options.avoid is None else self._select("avoid", options.avoid)
        if time == "continuous":
            chain = Chain.from_rates(matrix, target, start, names=self.names, avoid=avoid)
        else:
            normalise = bool(options.normalise)
            chain = Chain.from_probabilities(
                matrix, target, start, names=self.names, avoid=avoid, normalise=normalise
            )
        return replaced(chain, variables=self.variables, valuations=self.valuations)

    def _check_degree(self) -> None:
        degrees = np.bincount(self.moves.source)
        state = int(degrees.argmax())
        if degrees[state] > limits.MAX_DEGREE:
            name = self.names[state] if self.names else state
            raise ValueError(
                f"State {name} has {degrees[state]:,} "
                f"transitions, and the limit is {limits.MAX_DEGREE:,}. Merge some of them."
            )

    def _target(self, target: object) -> np.ndarray:
        """Return a mask of the target's states. By default they are those called `target`."""
        if target is None:
            if not self._knows("target"):
                raise ValueError(f"Name the target with target= (--target). {self._choices()}")
            target = "target"
        mask = self._select("target", target)
        if not mask.any():
            raise ValueError(
                f"The target, {target!r}, holds in no state. "
                "Choose another with target= (--target)."
            )
        return mask

    def _start(self, start: object) -> Position | dict[Position, float]:
        """Return the starting state, or each state's chance if the start is random."""
        if not isinstance(start, Mapping):
            return self._one_start(start)
        chances = {self._one_start(state): chance for state, chance in start.items()}
        if len(chances) < len(start):
            raise ValueError("start names one state twice. Add up its chances.")
        return chances

    def _one_start(self, start: object) -> Position:
        """Return the one state that `start` names. By default it is `init`, or else the first."""
        if start is None and "init" not in self.labels:
            if self.labels and self.names is None:
                warn(
                    "No state is labelled init, so the start is taken to be state 0. In PRISM's "
                    "exports it is often another. Name it with start= (--start)."
                )
            return Position(0)
        mask = self._select("start", "init" if start is None else start)
        states = np.flatnonzero(mask)
        if len(states) != 1:
            what = "initial states" if start is None else f"states that match {start!r}"
            first_few = states[: _MOST_SHOWN + 1]
            named = [self.names[i] if self.names else shown_in(self, i) for i in first_few]
            examples = f" ({_some(named)})" if named else ""
            raise ValueError(
                f"There are {len(states):,} {what}{examples}. "
                "Choose one state with start= (--start)."
            )
        return Position(states[0])

    def _select(self, role: str, wanted: object) -> np.ndarray:
        """Return a mask of the states named by a word, a number, a list, `"a,b"` or `"!a"`.

        The last is a complement. `role` is the option's name, for messages.
        """
        complement = False
        if isinstance(wanted, str) and not self._knows(wanted):
            complement = wanted.lstrip().startswith("!")
            wanted = wanted.strip().removeprefix("!")
            if not self._knows(wanted):
                wanted = wanted.split(",")
        items = as_list(wanted)
        index = {}
        if self.names and len(items) > _MOST_SCANNED:
            index = {name: state for state, name in enumerate(self.names)}
        mask = np.zeros(self.size, bool)
        for item in items:
            if not is_name_or_number(item):
                raise ValueError(f"{role} takes names or numbers of states, not {item!r}.")
            word = str(item)
            states = index[word] if word in index else self._states(role, word)
            mask[states] = True
        return ~mask if complement else mask

    def _knows(self, word: str) -> bool:
        """Whether the word is a state's name, or a label if the states have no names."""
        if self.names is not None:
            return find_name(self.names, word) is not None
        return word in self.labels

    def _states(self, role: str, word: str) -> int | np.ndarray:
        """Return the state with this name or number, or the states with this label."""
        if self.names is not None:
            state = find_name(self.names, word)
            if state is None:  # then `choice` raises, and suggests a name
                return self.names.index(valid.choice(f"{role} state", clean_name(word), self.names))
            return state
        if word not in self.labels:
            word = word.strip().strip('"')
        if word.isdecimal() and word not in self.labels:
            if int(word) >= self.size:
                raise ValueError(f"{role} must name states from 0 to {self.size - 1}, not {word}.")
            return int(word)
        if not self.labels:
            raise ValueError(f"Unknown {role} label {word!r}. {self._choices()}")
        return self.labels[valid.choice(f"{role} label", word, self.labels)]

    def _choices(self) -> str:
        """Return a sentence that tells the user how states can be named."""
        if self.names is not None:
            listed = _some([repr(name) for name in self.names[: _MOST_SHOWN + 1]])
            return f"The states are {listed}."
        if self.labels:
            listed = _some([repr(name) for name in self.labels])
            return f'The labels are {listed}. Put "!" before one for its complement.'
        return (
            "No labels were found. Give numbers of states, counted from 0, and start= (--start) "
            "unless the start is 0. Or name a .tra file's label file with labels= (--labels)."
        )


def _some(words: list[str]) -> str:
    """Return the first few words between commas, and an ellipsis if there are more."""
    listed = ", ".join(words[:_MOST_SHOWN])
    return f"{listed}, ..." if len(words) > _MOST_SHOWN else listed
