"""From a description to a compiled model, and to a `Chain` if its states can be listed."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.listing import check_rows
from regenjax.analysis.solver.solution import MAX_SOLVED
from regenjax.basics.budget import UNBOUNDED
from regenjax.io.readers.graph import Arcs, Graph, as_list, is_name_or_number
from regenjax.io.readers.languages.description import (
    MOST_CHARACTERS,
    Description,
    pairs_in,
    room_to_nest,
)
from regenjax.io.readers.languages.expressions import Expressions, label_called, parse
from regenjax.io.readers.languages.jani import read_jani
from regenjax.io.readers.languages.prism import read_prism
from regenjax.io.readers.options import Options
from regenjax.io.text import limits
from regenjax.models import Chain
from regenjax.models.compiled.commands import compile_commands, merged
from regenjax.models.compiled.model import CompiledModel
from regenjax.models.compiled.program import Move, program_of
from regenjax.models.search.breadth_first import MAX_DEPTH, search

MOST_STARTS = 1_000_000
"""The most valuations that are tried in search of the initial states. It is a round number."""


class _Selection(NamedTuple):
    """The states that one item of `target`, `start` or `avoid` names."""

    tests: list[int]
    """Terms, of which a state must pass one, unless it is among the `numbers`."""
    numbers: list[int]
    is_complement: bool = False


class _Listed(NamedTuple):
    """A model's reachable states, with the moves between them."""

    graph: Graph
    states: np.ndarray
    """The values of the variables, with a row for each state."""


class _Builder:
    """Compiles a description, and reads the user's target, start and avoided states against it."""

    def __init__(self, model: Description, options: Options) -> None:
        self.model = model
        self.options = options
        self.terms = model.terms
        discrete = options.settle_time(model.time) == "discrete"
        if not model.variables:
            raise ValueError(
                "The model has no variable, and so one state. Check that the file is whole."
            )
        self.variables = tuple(variable.name for variable in model.variables)
        self.compiled = compile_commands(
            self.terms, model.variables, model.actions, discrete, model.resting
        )
        self.initial = self.terms.all(model.starts)
        model.labels = {
            "init": lambda: self.initial,
            "deadlock": lambda: self.compiled.deadlock,
        } | model.labels

    def _name(self, name: str) -> int:
        """Return the term of a name in a user's condition, where labels need no quotes."""
        label = None if name in self.model.names else label_called(self.model, name)
        return self.model.labels[label]() if label else self.model.look_up(name, self.model.labels)

    def _selection(self, text: str) -> _Selection:
        """Read labels and numbers of states, as for any other file, or else an expression."""
        model = self.model
        label = label_called(model, text)
        if label:
            return _Selection([model.labels[label]()], [])
        words = [word.strip() for word in text.strip().removeprefix("!").split(",")]
        if all(word.isdecimal() or label_called(model, word) for word in words):
            tests = [self._selection(word).tests[0] for word in words if not word.isdecimal()]
            numbers = [int(word) for word in words if word.isdecimal()]
            return _Selection(tests, numbers, is_complement=text.strip().startswith("!"))
        try:
            term = Expressions(model, self._name, lines=False)(parse(text, "expression"))
            return _Selection([self.terms.require(term, "bool", "It")], [])
        except ValueError as error:
            paths = "It is a property of paths: give only its goal, and ask for cdf(t) or --at."
            cause = paths if "=?" in text.replace(" ", "") else error
            raise ValueError(
                f"{text!r} is neither a label nor a condition on states. {cause} {self._labels()}"
            ) from None

    def _labels(self) -> str:
        return f"The labels are {', '.join(map(repr, list(self.model.labels)[:30]))}."

    def selections(self, role: str, given: object) -> list[_Selection]:
        """Return a selection for each item of the option called `role`. Any of them will do."""
        if given is None and role == "target":
            if not label_called(self.model, "target"):
                raise ValueError(
                    f"Name the target with target= (--target). {self._labels()} Or give a condition."
                )
            given = "target"
        items = as_list(given)
        for item in items:
            if not is_name_or_number(item):
                raise ValueError(
                    f"{role} takes labels, conditions or numbers of states, not {item!r}."
                )
        return [self._selection(str(item)) for item in items]

    def test(self, role: str, given: object) -> int:
        """Return one term that holds in just the states that the option names."""
        tests = []
        for selection in self.selections(role, given):
            if selection.numbers:
                raise ValueError(
                    f"The model's states are not listed, so they have no numbers. Give {role} a condition."
                )
            test = self.terms.any(selection.tests)
            tests.append(self.terms("!", test) if selection.is_complement else test)
        return self.terms.any(tests)

    def states_where(self, test: int, what: str) -> np.ndarray:
        """Return the valuations that pass a test, a row each. Messages call the test `what`."""
        bounds = self.terms.bounds(test)
        ranges = []
        for place, own in enumerate(self.model.variables):
            low, high = bounds.get(place, (own.low, own.high))
            ranges.append(range(int(max(low, own.low)), int(min(high, own.high)) + 1))
        lengths = [len(values) for values in ranges]
        count = math.prod(lengths)
        if count > MOST_STARTS:
            loosest = self.model.variables[int(np.argmax(lengths))].name
            raise ValueError(f"{what} leaves too many states open. Give {loosest} one value.")
        states = np.empty((len(ranges), count), np.int32)
        rest = np.arange(count)
        for row, values in zip(states, ranges, strict=True):
            rest, digit = np.divmod(rest, max(len(values), 1))
            row[:] = values.start + digit
        passes = np.broadcast_to(self.terms.on([test], states)[0], count)
        if not passes.any():
            raise ValueError(f"{what} holds in no state. Check it against the variables' ranges.")
        return states.T[passes]

    def jump_model(
        self, moves: list[Move], start: np.ndarray, target: int, avoid: int | None
    ) -> CompiledModel:
        program = program_of(self.terms, moves, target, avoid, self.compiled.checks)
        constants = {name: self.terms.parameters[name] for name in program.parameters}
        return CompiledModel(
            constants=constants,
            variables=self.variables,
            start=tuple(start.tolist()),
            time=self.model.time,
            program=program,
        )

    def unlisted(self) -> CompiledModel:
        """Return the model as compiled code, which needs no list of its states."""
        options = self.options
        if isinstance(options.start, Mapping):
            raise ValueError(
                "A random start needs the states to be listed. Give one start, or listed=True."
            )
        test = self.initial if options.start is None else self.test("start", options.start)
        starts = self.states_where(test, "The start")
        if len(starts) > 1:
            raise ValueError(
                f"There are {len(starts):,} initial states. Choose one with start= (--start), as a "
                "condition that gives each variable its value."
            )
        avoid = None if options.avoid is None else self.test("avoid", options.avoid)
        moves = merged(self.terms, self.compiled.moves)
        target = self.test("target", options.target)
        return self.jump_model(moves, starts[0], target, avoid)

    def listed(self, limit: int) -> _Listed | None:
        """Return every state that can be reached, past the target too, numbered as Storm does.

        Return None if the search ends first, as it does at `limit` states.
        """
        starts = self.states_where(self.initial, "The initial condition")
        model = self.jump_model(self.compiled.moves, starts[0], self.terms.false, None)
        is_bounded = all(variable.is_bounded for variable in self.model.variables)
        depth = limit if is_bounded else MAX_DEPTH
        with jax.enable_x64(True):
            found = search(
                model, starts, limit, lambda *x: check_rows(model, *x), True, UNBOUNDED, depth
            )
        size = len(found.states)
        if size > found.done:
            return None
        order = _breadth_first_order(found.source, found.dest, size, len(starts))
        number = np.argsort(order).astype(np.int32)
        moves = Arcs(number[found.source], number[found.dest], found.rate)
        return _Listed(Graph(size, moves, model.time), found.states[order])

    def chain(self, listed: _Listed) -> Chain:
        """Return the listed chain. Each set of states that the user named becomes a label."""
        states = listed.states
        labels = {"init": np.flatnonzero(self._mask(_Selection([self.initial], []), states))}

        def label(role: str, given: object) -> str:
            name = role if given is None else repr(given)
            if isinstance(given, str):
                name = given
            masks = [self._mask(selection, states) for selection in self.selections(role, given)]
            labels[name] = np.flatnonzero(np.any(masks, axis=0))
            return name

        def as_labels(role: str, given: object) -> object:
            if isinstance(given, Mapping):
                return {label(role, state): chance for state, chance in given.items()}
            return None if given is None else label(role, given)

        options = dataclasses.replace(
            self.options,
            target=label("target", self.options.target),
            start=as_labels("start", self.options.start),
            avoid=as_labels("avoid", self.options.avoid),
        )
        states.flags.writeable = False
        graph = dataclasses.replace(
            listed.graph, labels=labels, variables=self.variables, valuations=states
        )
        return graph.chain(options)

    def _mask(self, selection: _Selection, states: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(states), bool)
        for test in selection.tests:
            mask |= self.terms.on([test], states.T)[0]
        for number in selection.numbers:
            if number >= len(mask):
                raise ValueError(
                    f"States are numbered from 0 to {len(mask) - 1}, so there is no {number}."
                )
            mask[number] = True
        return ~mask if selection.is_complement else mask


def _breadth_first_order(
    source: np.ndarray, dest: np.ndarray, size: int, starts: int
) -> np.ndarray:
    """Return the states in the order of a search from the first `starts` of them.

    The moves must be sorted by source. The search begins in an extra state that leads to the starts.
    """
    degrees = np.append(np.bincount(source, minlength=size), starts)
    row_starts = np.append(0, np.cumsum(degrees))
    columns = np.append(dest, np.arange(starts, dtype=np.int32))
    graph = sp.csr_array((np.ones(len(columns)), columns, row_starts), shape=(size + 1, size + 1))
    return csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:]


def build_model(text: str, options: Options, *, jani: bool) -> Chain | CompiledModel:
    """Return a `Chain`; or the compiled model, if that is asked for or there are too many states."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"The model has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}."
        )
    if options.listed not in (None, True, False):
        raise ValueError(f"listed must be True, False or None, not {options.listed!r}.")
    with room_to_nest():
        model = Description(pairs_in(options.constants, "constants", "N=2,p=0.7"))
        if jani:
            read_jani(text, model)
        else:
            read_prism(text, model)
        builder = _Builder(model, options)
        builder.selections("target", options.target)  # a slip is told of before the long search
        model.warn_of_negative_divisors()
        limit = limits.MAX_STATES if options.listed else min(limits.MAX_STATES, MAX_SOLVED)
        listed = None if options.listed is False else builder.listed(limit)
        if listed is not None:
            return builder.chain(listed)
        if options.listed:
            raise ValueError(
                f"The model has too many states to list: the limit is {limit:,}, and fewer if "
                "they are wide. Leave out listed=True."
            )
        return builder.unlisted()
