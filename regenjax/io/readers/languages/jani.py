"""Models in JANI (Budde et al., 2017)."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from regenjax.basics import valid
from regenjax.io.readers.graph import time_of_type
from regenjax.io.readers.languages.description import Description, on_line
from regenjax.io.text.json_text import parse_json
from regenjax.models.compiled.commands import Assignment, Branch, Command, checked_assignments
from regenjax.models.compiled.evaluate import needed

BINARY = {"∧": "&", "\N{LOGICAL OR}": "|", "⇒": "=>", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod"}
BINARY |= {name: name for name in ("=", "<", ">", "+", "-", "*", "/", "pow", "log", "min", "max")}
UNARY = {"¬": "!", "floor": "floor", "ceil": "ceil", "abs": "abs", "sgn": "sign", "trc": "trunc"}
LEAST_ORDER = -(2**31)
"""The least index that an assignment may have. Assignments take effect in the order of their indices."""
NUMBERS = {"e": math.e, "π": math.pi}


class _Edge(NamedTuple):
    """A command, and the action on which it synchronises, if any."""

    action: str | None
    command: Command


@contextlib.contextmanager
def _inside(part: Any) -> Iterator[None]:
    """Name the line of an object in any message, and say if it has not the form that JANI gives it."""
    with on_line(getattr(part, "line", None)):
        try:
            yield
        except KeyError as error:
            raise ValueError(f"This object needs the key {error}. Add it.") from None
        except (TypeError, AttributeError, IndexError):
            raise ValueError(
                "This object has a value of the wrong form. Check it against JANI's."
            ) from None


def _kind(declared: Any) -> str:
    """Return `"bool"`, `"int"` or `"real"` for a declared type, which may be bounded."""
    word = declared
    if isinstance(declared, dict) and declared.get("kind") == "bounded":
        word = declared.get("base")
    if word not in ("bool", "int", "real"):
        name = word.get("kind") if isinstance(word, dict) else word
        raise ValueError(f"The type {name!r} is not read. Use bool, int or real.")
    return word


class _Scope:
    """The names of the whole model, of one automaton, or of one call."""

    def __init__(self, model: Description, outer: "_Scope | None" = None) -> None:
        self.model = model
        self.outer = outer
        self.names: dict[str, Callable[[], int]] = {}
        self.places: dict[str, int | None] = {**outer.places} if outer else {}
        """Each variable's place in the state. A transient one has none."""
        self.transient: dict[str, list[Any]] = {**outer.transient} if outer else {}
        """For each, the locations that give it a value: their tests, scopes and expressions."""
        self.stand_ins: dict[int, Callable[[], int]] = outer.stand_ins if outer else {}
        """Each transient variable is read as a variable of its own, since an assignment may set it.
        By that term: its value until one does."""
        self.functions: dict[str, tuple[Any, _Scope]] = {**outer.functions} if outer else {}

    def _named(self, name: str) -> int:
        if name in self.names:
            return self.names[name]()
        return self.outer._named(name) if self.outer else self.model.look_up(name)

    def term(self, tree: Any) -> int:
        """Return the term of an expression, in which transient variables are still stand-ins."""
        terms = self.model.terms
        if isinstance(tree, bool | int | float) and tree == tree:  # which leaves out NaN
            return terms.constant(tree)
        if isinstance(tree, str):
            return self._named(tree)
        with _inside(tree), self.model.deeper():
            if "constant" in tree:
                return terms.constant(NUMBERS[valid.choice("constant", tree["constant"], NUMBERS)])
            name = tree["op"]
            if name == "call":
                return self._call(tree["function"], tuple([self.term(x) for x in tree["args"]]))
            if name == "ite":
                return terms("if", *[self.term(tree[part]) for part in ("if", "then", "else")])
            if name in UNARY:
                return terms(UNARY[name], self.term(tree["exp"]))
            if name not in BINARY:
                raise ValueError(f"The operator {name!r} is not read. Write the model without it.")
            left = self.term(tree["left"])
            right = self.term(tree["right"])
            if name == "%":
                self.model.divisors.append(terms.substituted(right, self._resting(right)))
            if name == "pow":
                return terms.real_power(left, right)
            return terms(BINARY[name], left, right)

    def _resting(self, term: int) -> dict[int, int]:
        """Return the values between moves of the transient variables that a term reads."""
        terms = self.model.terms
        read = self.stand_ins.keys() & needed(terms.terms, [term]) if self.stand_ins else ()
        return {x: self.model.once(x, "A transient variable", self.stand_ins[x]) for x in read}

    def in_state(self, tree: object) -> int:
        """Return the term of an expression outside any assignment."""
        term = self.term(tree)
        return self.model.terms.substituted(term, self._resting(term))

    def assignment(self, name: str, tree: object, index: int) -> Assignment:
        value = self.term(tree)
        self.model.resting |= self._resting(value)
        place = self.places[name]
        if place is not None:
            return self.model.assignment(place, value, index)
        terms = self.model.terms
        variable = self._named(name)
        value = terms.require(value, terms.kinds[variable], f"The new value of {name}")
        return Assignment(name, terms.terms[variable][1], terms.kinds[variable], value, index)

    def _call(self, name: str, arguments: tuple[int, ...]) -> int:
        function, home = self.functions[valid.choice("function", name, self.functions)]
        if len(arguments) != len(function["parameters"]):
            raise ValueError(
                f"{name} takes {len(function['parameters'])} argument(s), not {len(arguments)}."
            )
        scope = _Scope(self.model, home)
        scope.functions.pop(name)  # so that it cannot call itself
        for parameter, term in zip(function["parameters"], arguments, strict=True):
            self.model.terms.require(
                term, _kind(parameter["type"]), f"The argument {parameter['name']}"
            )
            scope.names[parameter["name"]] = functools.partial(int, term)
        return self.model.once(
            (id(function), id(home), arguments), name, lambda: scope.term(function["body"])
        )

    def wrapped(self, owner: Any, key: str, kind: str) -> int | None:
        """Return the term in `{"exp": ...}`, if there is one."""
        if key not in owner:
            return None
        with _inside(owner[key]):
            return self.model.terms.require(self.in_state(owner[key]["exp"]), kind, f"A {key}")

    def _transient(self, variable: Any) -> int:
        term = self.in_state(variable["initial-value"])
        for test, scope, tree in self.transient[variable["name"]]:
            term = self.model.terms("if", test, scope.in_state(tree), term)
        return term

    def _settle(self, place: int, variable: Any) -> None:
        """Give a variable of the state its range and its initial value, as far as it has them."""
        bounds = variable["type"] if isinstance(variable["type"], dict) else {}
        low = self._term_if_any(bounds.get("lower-bound"))
        high = self._term_if_any(bounds.get("upper-bound"))
        start = self._term_if_any(variable.get("initial-value"))
        self.model.settle(place, low, high, start)

    def _term_if_any(self, tree: object) -> int | None:
        return None if tree is None else self.term(tree)

    def declare(self, owner: Any, prefix: str = "") -> None:
        """Declare the variables and functions of the model or of an automaton.

        A local variable is known outside too: by its name if that is free, or else after `prefix`.
        """
        model = self.model
        self.functions |= {
            function["name"]: (function, self) for function in owner.get("functions", [])
        }
        for variable in owner.get("variables", []):
            with _inside(variable):
                name = variable["name"]
                kind = _kind(variable["type"])
                outer_name = prefix + name if name in model.names else name
                place = None
                if variable.get("transient"):
                    self.transient[name] = []
                    stand_in = model.terms.variable(-1 - len(self.stand_ins), kind)
                    self.stand_ins[stand_in] = functools.partial(self._transient, variable)
                    make = functools.partial(int, stand_in)
                elif kind == "real":
                    raise ValueError(f"{name} is a real variable, which is not read. Use integers.")
                else:
                    place = model.reserve(outer_name, kind)
                    make = functools.partial(model.terms.variable, place, kind)
                    self._settle(place, variable)
                model.declare(name, make, self.names)
                self.places[name] = place
                value = functools.partial(self.in_state, name)
                model.declare(outer_name, value)
                if place is None and kind == "bool":
                    model.labels.setdefault(name, value)


class _Automaton:
    def __init__(self, automaton: Any, name: str, outer: _Scope) -> None:
        self.automaton = automaton
        self.model = outer.model
        self.scope = _Scope(outer.model, outer)
        model = self.model
        terms = self.model.terms
        self.locations = {x["name"]: number for number, x in enumerate(automaton["locations"])}
        self.place = model.reserve(f"{name}_location", "int") if len(self.locations) > 1 else None
        if self.place is not None:
            model.settle(self.place, terms.zero, terms.constant(len(self.locations) - 1), None)
            model.declare(f"{name}_location", functools.partial(terms.variable, self.place))
        model.starts.append(terms.any(map(self._at, automaton["initial-locations"])))
        self.scope.declare(automaton, f"{name}_")
        for location in automaton["locations"]:
            with _inside(location):
                if "time-progress" in location:
                    raise ValueError("time-progress belongs to timed models, which are not read.")
                for value in location.get("transient-values", []):
                    given = self.scope.transient[
                        valid.choice("transient variable", value["ref"], self.scope.transient)
                    ]
                    given.append((self._at(location["name"]), self.scope, value["value"]))

    def _number(self, location: str) -> int:
        return self.model.terms.constant(
            self.locations[valid.choice("location", location, self.locations)]
        )

    def _at(self, location: str) -> int:
        terms = self.model.terms
        return terms(
            "=",
            terms.zero if self.place is None else terms.variable(self.place),
            self._number(location),
        )

    def orders(self) -> Iterator[int]:
        """Yield `LEAST_ORDER`, and the index of each of its assignments to a variable of the state."""
        yield LEAST_ORDER
        for edge in self.automaton["edges"]:
            with _inside(edge):
                for destination in edge["destinations"]:
                    for assignment in destination.get("assignments", []):
                        with _inside(assignment):
                            order = valid.whole(
                                "index", assignment.get("index", 0), least=LEAST_ORDER
                            )
                            if self.scope.places.get(assignment["ref"]) is not None:
                                yield order

    def _branch(self, destination: Any, alone: bool, last_order: int) -> Branch:
        terms = self.model.terms
        places = self.scope.places
        assignments = []
        for assignment in destination.get("assignments", []):
            with _inside(assignment):
                name = valid.choice("variable", assignment["ref"], places)
                order = assignment.get("index", 0)
                if places[name] is not None or order < last_order:  # or else it is only a reward
                    assignments.append(self.scope.assignment(name, assignment["value"], order))
        following = self._number(destination["location"])
        if self.place is not None:
            assignments.append(self.model.assignment(self.place, following))
        weight = self.scope.wrapped(destination, "probability", "real")
        if weight is None:
            weight = terms.one
        operator, *operands = terms.terms[weight]
        if alone and operator == "/" and len(set(operands)) == 1:
            weight = terms.one  # a converter writes a lone rate's share of itself
        return Branch(weight, checked_assignments(assignments))

    def commands(self, enabled: list[str], last_order: int) -> list[_Edge]:
        """Return its commands. On an action in `enabled`, it stays put if it has no other way.

        No assignment to a variable of the state has an index above `last_order`.
        """
        terms = self.model.terms
        found = []
        for edge in self.automaton["edges"]:
            with _inside(edge):
                guard = self.scope.wrapped(edge, "guard", "bool")
                rate = self.scope.wrapped(edge, "rate", "real")
                if rate is not None and self.model.time == "discrete":
                    raise ValueError(
                        "An edge of a DTMC has no rate. Remove it, or make the type ctmc."
                    )
                if rate is None and self.model.time != "discrete" and edge.get("action") is None:
                    raise ValueError("This edge of a CTMC needs a rate. Add one.")
                branches = [
                    self._branch(x, len(edge["destinations"]) == 1, last_order)
                    for x in edge["destinations"]
                ]
                guard = terms(
                    "&", self._at(edge["location"]), terms.true if guard is None else guard
                )
                command = Command(guard, terms.one if rate is None else rate, branches, edge.line)
                found.append(_Edge(edge.get("action"), command))
        for action in enabled:
            idle = terms("!", terms.any(own.command.guard for own in found if own.action == action))
            staying = Command(idle, terms.one, [Branch(terms.one, [])], self.automaton.line)
            found.append(_Edge(action, staying))
        return found


def _actions(model: Description, system: Any, commands: list[list[_Edge]]) -> None:
    """Add the model's actions, given each automaton's commands: lone ones, and then the syncs."""
    labelled = any(edge.action is not None for own in commands for edge in own)
    if labelled and len(commands) > 1 and "syncs" not in system:
        raise ValueError(
            "Edges have actions, and the system does not say which act together. Give it syncs."
        )
    for own in commands:
        for edge in own:
            if edge.action is None or "syncs" not in system:
                model.actions.append([[edge.command]])
    for sync in system.get("syncs", []):
        with _inside(sync):
            if len(sync["synchronise"]) != len(commands) or not any(sync["synchronise"]):
                raise ValueError(
                    "synchronise needs an action or null for each element, and one action at least."
                )
            parts = []
            for own, action in zip(commands, sync["synchronise"], strict=True):
                if action is not None:
                    parts.append([edge.command for edge in own if edge.action == action])
            model.actions.append(parts)


def _constants(whole: Any, scope: _Scope) -> None:
    for constant in whole.get("constants", []):
        with _inside(constant):
            value = None
            if "value" in constant:
                value = functools.partial(scope.term, constant["value"])
            scope.model.constant(constant["name"], _kind(constant["type"]), value, constant.line)
    scope.model.check_given()


def _automata(whole: Any, scope: _Scope) -> list[_Automaton]:
    """Return an automaton for each element of the system. A repeated one has its number appended."""
    by_name = {automaton["name"]: automaton for automaton in whole["automata"]}
    automata = []
    seen = set()
    for number, element in enumerate(whole["system"]["elements"]):
        with _inside(element):
            name = valid.choice("automaton", element["automaton"], by_name)
        own_name = f"{name}{number}" if name in seen else name
        seen.add(name)
        with _inside(by_name[name]):
            automata.append(_Automaton(by_name[name], own_name, scope))
    return automata


def _restrict_starts(owner: Any, scope: _Scope) -> None:
    test = scope.wrapped(owner, "restrict-initial", "bool")
    if test is not None:
        scope.model.starts.append(test)


def _formulas(scope: _Scope) -> None:
    """Let a user's conditions name the functions, as which Storm writes PRISM's formulas."""
    for name, (function, _) in scope.functions.items():
        if name not in scope.model.names:
            arguments = [x["name"].rpartition("__param__")[2] for x in function["parameters"]]
            call = {"op": "call", "function": name, "args": arguments}
            scope.model.declare(name, functools.partial(scope.in_state, call))


def read_jani(text: str, model: Description) -> None:
    """Fill in the description. Properties and rewards are passed over."""
    whole = parse_json(text)
    with _inside(whole):
        model.time = time_of_type(whole["type"])
        scope = _Scope(model)
        _constants(whole, scope)
        scope.declare(whole)
        automata = _automata(whole, scope)
        _restrict_starts(whole, scope)
        for automaton in automata:
            _restrict_starts(automaton.automaton, automaton.scope)
        last_order = max(order for automaton in automata for order in automaton.orders())
        commands = [
            automaton.commands(element.get("input-enable", []), last_order)
            for automaton, element in zip(automata, whole["system"]["elements"], strict=True)
        ]
        with _inside(whole["system"]):
            _actions(model, whole["system"], commands)
        _formulas(scope)
