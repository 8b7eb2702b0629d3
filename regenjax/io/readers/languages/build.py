"""From a description to a compiled model, and to a `Chain` if its states can be listed."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.listing import check_rows
from regenjax.analysis.solver.solution import MAX_SOLVED
from regenjax.basics.budget import UNBOUNDED
from regenjax.io.readers.graph import Graph, Moves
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
from regenjax.models.compiled.commands import compile_commands, merged
from regenjax.models.compiled.model import CompiledModel
from regenjax.models.compiled.program import Move, program_of
from regenjax.models.search.breadth_first import MAX_DEPTH, search

MOST_STARTS = 1_000_000
"""So many valuations are tried, to find those that pass a test."""
Wanted = list[int | str]
"""Terms for conditions; and the numbers of states, as text."""


class _Builder:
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
        label = None if name in self.model.names else label_called(self.model, name)
        return self.model.labels[label]() if label else self.model.look_up(name, self.model.labels)

    def _condition(self, text: str) -> Wanted:
        """Labels and numbers of states, as in any other file; or else an expression."""
        model = self.model
        negated = text.strip().startswith("!")
        words = [word.strip() for word in text.strip().removeprefix("!").split(",")]
        if label := label_called(model, text):
            return [model.labels[label]()]
        if all(word.isdecimal() or label_called(model, word) for word in words):
            found = [x if x.isdecimal() else self._condition(x)[0] for x in words]
            return ["!", *found] if negated else found
        try:
            term = Expressions(model, self._name, lines=False)(parse(text, "expression"))
            return [self.terms.require(term, "bool", "It")]
        except ValueError as error:
            paths = "It is a property of paths: give only its goal, and ask for cdf(t) or --at."
            cause = paths if "=?" in text.replace(" ", "") else error
            raise ValueError(
                f"{text!r} is neither a label nor a condition on states. {cause} {self._labels()}"
            ) from None

    def _labels(self) -> str:
        return f"The labels are {', '.join(map(repr, list(self.model.labels)[:30]))}."

    def wanted(self, role: str, given: Any) -> list[Wanted]:
        """For each item of a list, any of which will do."""
        if given is None and role == "target" and not label_called(self.model, given := "target"):
            raise ValueError(
                f"Name the target with target= (--target). {self._labels()} Or give a condition."
            )
        given = given.tolist() if isinstance(given, np.ndarray) else given
        items = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        for item in items:
            if isinstance(item, bool) or not isinstance(item, str | numbers.Integral):
                raise ValueError(
                    f"{role} takes labels, conditions or numbers of states, not {item!r}."
                )
        return [self._condition(str(item)) for item in items]

    def test(self, role: str, given: Any) -> int:
        """The one term for all that is wanted."""
        tests = []
        for wanted in self.wanted(role, given):
            if any(isinstance(x, str) and x != "!" for x in wanted):
                raise ValueError(
                    f"The model's states are not listed, so they have no numbers. Give {role} a condition."
                )
            test = self.terms.any(x for x in wanted if isinstance(x, int))
            tests.append(self.terms("!", test) if "!" in wanted else test)
        return self.terms.any(tests)

    def states_where(self, test: int, what: str) -> np.ndarray:
        bounds = self.terms.bounds(test)
        ranges = []
        for place, own in enumerate(self.model.variables):
            low, high = bounds.get(place, (own.low, own.high))
            ranges.append(range(int(max(low, own.low)), int(min(high, own.high)) + 1))
        if (count := math.prod(map(len, ranges))) > MOST_STARTS:
            loosest = self.model.variables[int(np.argmax(list(map(len, ranges))))].name
            raise ValueError(f"{what} leaves too many states open. Give {loosest} one value.")
        states = np.empty((len(ranges), count), np.int32)
        rest = np.arange(count)
        for row, values in zip(states, ranges, strict=True):
            rest, digit = np.divmod(rest, max(len(values), 1))
            row[:] = values.start + digit
        if not (passes := np.broadcast_to(self.terms.on([test], states)[0], count)).any():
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
        options = self.options
        if isinstance(options.start, Mapping):
            raise ValueError(
                "A random start needs the states to be listed. Give one start, or listed=True."
            )
        test = self.initial if options.start is None else self.test("start", options.start)
        if len(starts := self.states_where(test, "The start")) > 1:
            raise ValueError(
                f"There are {len(starts):,} initial states. Choose one with start= (--start), as a "
                "condition that gives each variable its value."
            )
        avoid = None if options.avoid is None else self.test("avoid", options.avoid)
        return self.jump_model(
            merged(self.terms, self.compiled.moves),
            starts[0],
            self.test("target", options.target),
            avoid,
        )

    def listed(self, limit: int) -> tuple[Graph, np.ndarray] | None:
        """Every state that can be reached, past the target too, numbered as Storm numbers them."""
        starts = self.states_where(self.initial, "The initial condition")
        model = self.jump_model(self.compiled.moves, starts[0], self.terms.false, None)
        depth = (
            limit if all(variable.is_bounded for variable in self.model.variables) else MAX_DEPTH
        )
        with jax.enable_x64(True):
            found = search(
                model, starts, limit, lambda *x: check_rows(model, *x), True, UNBOUNDED, depth
            )
        if (size := len(found.states)) > found.done:
            return None
        ends = np.append(
            0, np.cumsum(np.append(np.bincount(found.source, minlength=size), len(starts)))
        )
        dest = np.append(found.dest, np.arange(len(starts), dtype=np.int32))
        graph = sp.csr_array((np.ones(len(dest)), dest, ends), shape=(size + 1,) * 2)
        order = csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:]
        number = np.argsort(order).astype(np.int32)
        moves = Moves(number[found.source], number[found.dest], found.rate)
        return Graph(size, moves, model.time), found.states[order]

    def chain(self, graph: Graph, states: np.ndarray) -> Any:
        """Each thing that the user named becomes a label."""
        labels = {"init": np.flatnonzero(self._mask([self.initial], states))}
        options = self.options

        def label(role: str, given: Any) -> str:
            name = given if isinstance(given, str) else role if given is None else repr(given)
            masks = [self._mask(wanted, states) for wanted in self.wanted(role, given)]
            labels[name] = np.flatnonzero(np.any(masks, axis=0))
            return name

        named: dict[str, Any] = {"target": label("target", options.target)}
        for role in ("start", "avoid"):
            if isinstance(given := getattr(options, role), Mapping):
                named[role] = {label(role, state): chance for state, chance in given.items()}
            elif given is not None:
                named[role] = label(role, given)
        states.flags.writeable = False
        graph = dataclasses.replace(
            graph, labels=labels, variables=self.variables, valuations=states
        )
        return graph.chain(dataclasses.replace(options, **named))

    def _mask(self, wanted: Wanted, states: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(states), bool)
        for item in wanted:
            if isinstance(item, int):
                mask |= self.terms.on([item], states.T)[0]
            elif item != "!":
                if int(item) >= len(mask):
                    raise ValueError(
                        f"States are numbered from 0 to {len(mask) - 1}, so there is no {item}."
                    )
                mask[int(item)] = True
        return ~mask if "!" in wanted else mask


def build_model(text: str, options: Options, *, jani: bool) -> Any:
    """A `Chain`; or the compiled model, if that is asked for, or there are too many states."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"The model has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}."
        )
    if options.listed not in (None, True, False):
        raise ValueError(f"listed must be True, False or None, not {options.listed!r}.")
    with room_to_nest():
        model = Description(pairs_in(options.constants, "constants", "N=2,p=0.7"))
        (read_jani if jani else read_prism)(text, model)
        builder = _Builder(model, options)
        builder.wanted("target", options.target)  # a slip is told of before the long search
        model.warn_of_negative_divisors()
        limit = limits.MAX_STATES if options.listed else min(limits.MAX_STATES, MAX_SOLVED)
        if options.listed is not False and (found := builder.listed(limit)):
            return builder.chain(*found)
        if options.listed:
            raise ValueError(
                f"The model has too many states to list: the limit is {limit:,}, and fewer if "
                "they are wide. Leave out listed=True."
            )
        return builder.unlisted()
