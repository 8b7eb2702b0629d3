"""Models in JANI (Budde et al., 2017)."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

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
NUMBERS = {"e": math.e, "π": math.pi}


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
    word = (
        declared.get("base")
        if isinstance(declared, dict) and declared.get("kind") == "bounded"
        else declared
    )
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
        """Of the variables. A transient one has none."""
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
        terms = self.model.terms
        if isinstance(tree, bool | int | float) and tree == tree:
            return terms.constant(tree)
        if isinstance(tree, str):
            return self._named(tree)
        with _inside(tree), self.model.deeper():
            if "constant" in tree:
                return terms.constant(NUMBERS[valid.choice("constant", tree["constant"], NUMBERS)])
            if (name := tree["op"]) == "call":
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
            return (
                terms.real_power(left, right) if name == "pow" else terms(BINARY[name], left, right)
            )

    def _resting(self, term: int) -> dict[int, int]:
        """For the transient variables that a term reads, their values between moves."""
        terms = self.model.terms
        read = self.stand_ins.keys() & needed(terms.terms, [term]) if self.stand_ins else ()
        return {x: self.model.once(x, "A transient variable", self.stand_ins[x]) for x in read}

    def in_state(self, tree: object) -> int:
        """The term of an expression outside any assignment."""
        term = self.term(tree)
        return self.model.terms.substituted(term, self._resting(term))

    def assignment(self, name: str, tree: object, index: int) -> Assignment:
        value = self.term(tree)
        self.model.resting |= self._resting(value)
        if (place := self.places[name]) is not None:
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
        scope.functions = {
            x: y for x, y in home.functions.items() if x != name
        }  # so none calls itself
        for parameter, term in zip(function["parameters"], arguments, strict=True):
            self.model.terms.require(
                term, _kind(parameter["type"]), f"The argument {parameter['name']}"
            )
            scope.names[parameter["name"]] = functools.partial(int, term)
        return self.model.once(
            (id(function), id(home), arguments), name, lambda: scope.term(function["body"])
        )

    def wrapped(self, owner: Any, key: str, kind: str) -> int | None:
        """The term in `{"exp": ...}`, if there is one."""
        if key not in owner:
            return None
        with _inside(owner[key]):
            return self.model.terms.require(self.in_state(owner[key]["exp"]), kind, f"A {key}")

    def _transient(self, variable: Any) -> int:
        term = self.in_state(variable["initial-value"])
        for test, scope, tree in self.transient[variable["name"]]:
            term = self.model.terms("if", test, scope.in_state(tree), term)
        return term

    def declare(self, owner: Any, prefix: str = "") -> None:
        """Its variables and functions. A local variable is known outside too, if its name is free."""
        model = self.model
        self.functions |= {
            function["name"]: (function, self) for function in owner.get("functions", [])
        }
        for variable in owner.get("variables", []):
            with _inside(variable):
                name = variable["name"]
                kind = _kind(variable["type"])
                place = None
                if variable.get("transient"):
                    self.transient[name] = []
                    stand_in = model.terms.variable(-1 - len(self.stand_ins), kind)
                    self.stand_ins[stand_in] = functools.partial(self._transient, variable)
                    make = functools.partial(int, stand_in)
                elif kind == "real":
                    raise ValueError(f"{name} is a real variable, which is not read. Use integers.")
                else:
                    place = model.reserve(prefix * (name in model.names) + name, kind)
                    make = functools.partial(model.terms.variable, place, kind)
                    ends = variable["type"] if isinstance(variable["type"], dict) else {}
                    trees = (
                        ends.get("lower-bound"),
                        ends.get("upper-bound"),
                        variable.get("initial-value"),
                    )
                    model.settle(
                        place, *[None if tree is None else self.term(tree) for tree in trees]
                    )
                model.declare(name, make, self.names)
                self.places[name] = place
                value = functools.partial(self.in_state, name)
                model.declare(prefix * (name in model.names) + name, value)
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
        """The indices of its assignments to variables of the state; and one below all."""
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
        if weight is None or (
            alone and terms.terms[weight][0] == "/" and len(set(terms.terms[weight][1:])) == 1
        ):
            weight = terms.one  # a converter writes a lone rate's share of itself
        return Branch(weight, checked_assignments(assignments))

    def commands(self, enabled: list[str], last_order: int) -> list[tuple[str | None, Command]]:
        """With their actions. For those that are `enabled`, it stays put if it has no other way.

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
                found.append(
                    (
                        edge.get("action"),
                        Command(guard, terms.one if rate is None else rate, branches, edge.line),
                    )
                )
        for action in enabled:
            idle = terms("!", terms.any(command.guard for name, command in found if name == action))
            found.append(
                (action, Command(idle, terms.one, [Branch(terms.one, [])], self.automaton.line))
            )
        return found


def _actions(
    model: Description, system: Any, commands: list[list[tuple[str | None, Command]]]
) -> None:
    labelled = any(action is not None for own in commands for action, _ in own)
    if labelled and len(commands) > 1 and "syncs" not in system:
        raise ValueError(
            "Edges have actions, and the system does not say which act together. Give it syncs."
        )
    model.actions += [
        [[x]] for own in commands for action, x in own if action is None or "syncs" not in system
    ]
    for sync in system.get("syncs", []):
        with _inside(sync):
            if len(sync["synchronise"]) != len(commands) or not any(sync["synchronise"]):
                raise ValueError(
                    "synchronise needs an action or null for each element, and one action at least."
                )
            parts = [
                (own, name)
                for own, name in zip(commands, sync["synchronise"], strict=True)
                if name is not None
            ]
            model.actions.append(
                [[x for action, x in own if action == name] for own, name in parts]
            )


def read_jani(text: str, model: Description) -> None:
    """Fill in the description. Properties and rewards are passed over."""
    with _inside(whole := parse_json(text)):
        model.time, scope = time_of_type(whole["type"]), _Scope(model)
        for constant in whole.get("constants", []):
            with _inside(constant):
                value = (
                    functools.partial(scope.term, constant["value"])
                    if "value" in constant
                    else None
                )
                model.constant(constant["name"], _kind(constant["type"]), value, constant.line)
        model.check_given()
        scope.declare(whole)
        by_name = {x["name"]: x for x in whole["automata"]}
        automata = []
        elements = whole["system"]["elements"]
        for number, element in enumerate(elements):
            with _inside(element):
                name = valid.choice("automaton", element["automaton"], by_name)
            again = any(x["automaton"] == name for x in elements[:number])
            with _inside(by_name[name]):
                automata.append(_Automaton(by_name[name], name + str(number) * again, scope))
        for owner, own in ((whole, scope), *((x.automaton, x.scope) for x in automata)):
            if (test := own.wrapped(owner, "restrict-initial", "bool")) is not None:
                model.starts.append(test)
        last_order = max(order for automaton in automata for order in automaton.orders())
        commands = [
            x.commands(y.get("input-enable", []), last_order)
            for x, y in zip(automata, elements, strict=True)
        ]
        with _inside(whole["system"]):
            _actions(model, whole["system"], commands)
        for name, (function, _) in scope.functions.items():  # these stand for PRISM's formulas
            if name not in model.names:
                named = [x["name"].rpartition("__param__")[2] for x in function["parameters"]]
                model.declare(
                    name,
                    functools.partial(
                        scope.in_state, {"op": "call", "function": name, "args": named}
                    ),
                )
