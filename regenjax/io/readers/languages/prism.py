"""Models in the PRISM language."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import lark

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.io.readers.graph import time_of_type
from regenjax.io.readers.languages.description import Description, on_line
from regenjax.io.readers.languages.expressions import Expressions, parse
from regenjax.io.text.lines import at_line
from regenjax.models.compiled.commands import Branch, Command, checked_assignments

OLD_KINDS = {"probabilistic": "dtmc", "stochastic": "ctmc", "nondeterministic": "mdp"}
TYPES = {"int": "int", "bool": "bool", "double": "real", "rate": "real", "prob": "real"}


class _Module(NamedTuple):
    """A module's parse trees. One that is made by renaming shares those of its original."""

    name: Any
    parts: list[Any]
    renaming: dict[str, str]

    def of(self, kind: str) -> list[list[Any]]:
        """Return the children of each of its parts that follows this rule of the grammar."""
        return [part.children for part in self.parts if part.data == kind]

    def called(self, name: str) -> str:
        """Return what a name in the text becomes in this module."""
        return self.renaming.get(name, str(name))


class _Reader:
    def __init__(self, text: str, description: Description) -> None:
        self.items: list[Any] = parse(text, "model").children
        self.model = description
        self.formulas: dict[str, Any] = {}
        self.places: dict[str, tuple[int, str]] = {}
        """Each variable's place in the state, and its module's name, which is empty for a global."""
        self.outside = _Module("", [x.children[0] for x in self.items if x.data == "global"], {})

    def _of(self, kind: str) -> list[list[Any]]:
        return [item.children for item in self.items if item.data == kind]

    def _reading(self, module: _Module) -> Expressions:
        """Return a reader of the expressions in a module.

        As in Storm, a formula that the module's own text names may be renamed. Formulas are then
        written out, and the other names are changed.
        """

        def written_out(name: str) -> int:
            if name not in self.formulas:
                return self.model.look_up(module.called(name))
            key = name, module.name if module.renaming else ""
            return self.model.once(key, name, lambda: in_formulas(self.formulas[name]))

        def term(name: str) -> int:
            return written_out(module.called(name) if name in self.formulas else name)

        in_formulas = Expressions(self.model, written_out)
        return Expressions(self.model, term)

    def _later(self, tree: Any) -> Callable[[], int]:
        return functools.partial(self._reading(self.outside), tree)

    def _kind(self) -> None:
        kinds = [token for (token,) in self._of("kind")]
        if len(kinds) != 1:
            raise ValueError(
                "The model must say once what it is: put ctmc or dtmc on its first line."
            )
        with on_line(kinds[0].line):
            self.model.time = time_of_type(OLD_KINDS.get(kinds[0].lower(), str(kinds[0])))
        for (token,) in self._of("refused"):
            raise at_line(
                token.line,
                f"A {token.split()[0]} block is not read. Modules act together on all shared "
                "actions: remove it.",
            )

    def _definitions(self) -> None:
        model = self.model
        for *kind, name, tree in self._of("constant"):
            with on_line(name.line):
                value = None if tree is None else self._later(tree)
                declared_type = TYPES[kind[0].children[0]] if kind else "int"
                model.constant(str(name), declared_type, value, name.line)
        for name, tree in self._of("formula"):
            with on_line(name.line):
                self.formulas[str(name)] = tree
                model.declare(str(name), self._later(tree))
        for name, tree in self._of("label"):
            with on_line(name.line):
                model.declare(name[1:-1], self._later(tree), model.labels)
        model.check_given()

    def _modules(self) -> list[_Module]:
        bodies = {str(name): parts for name, *parts in self._of("module")}
        modules = {}
        for item in (x for x in self.items if x.data in ("module", "renamed")):
            name, *parts = item.children
            with on_line(name.line):
                if name in modules:
                    raise ValueError(f"The module {name} is declared twice. Rename one.")
                if item.data == "renamed":
                    renaming = self._renaming(name, parts[1:])
                    original = valid.choice("module", str(parts[0]), bodies)
                    modules[name] = _Module(name, bodies[original], renaming)
                else:
                    modules[name] = _Module(name, parts, {})
        if not modules:
            raise ValueError("The model has no module. Check that the file is whole.")
        return list(modules.values())

    def _renaming(self, module: lark.Token, names: list[lark.Token]) -> dict[str, str]:
        """Return the new name for each old one, given them in turn: old, new, old, new and so on."""
        renaming = dict(zip(map(str, names[::2]), map(str, names[1::2]), strict=True))
        if 2 * len(renaming) < len(names):
            raise ValueError("A name is renamed twice. Keep one.")
        formulas = self.formulas.keys() & {*renaming, *renaming.values()}
        if formulas:
            warn(
                f"Line {module.line}: The module {module} renames with the formula {min(formulas)}. "
                "PRISM refuses that. Storm, which is followed here, renames it."
            )
        return renaming

    def _variables(self, modules: list[_Module]) -> None:
        model = self.model
        declared = []
        for module in modules:
            for name, span, start in module.of("variable"):
                line = module.name.line if module.renaming else name.line
                with on_line(line):
                    word = "int" if span.data == "range" else str(span.children[0])
                    own = module.called(name)
                    place = model.reserve(
                        own, valid.choice("type of variable", word, ("int", "bool"))
                    )
                    model.declare(own, functools.partial(model.terms.variable, place, word))
                self.places[own] = place, module.name
                declared.append((place, module, name, span, start))
        blocks = self._of("initial")
        for place, module, name, span, start in declared:
            read = self._reading(module)
            terms = model.terms
            with on_line(name.line):
                if blocks and start:
                    raise ValueError(
                        f"{name} has an initial value, and the model an init block too. Keep one."
                    )
                low = None
                high = None
                if span.data == "range":
                    low, high = map(read, span.children)
                if blocks:
                    initial = None
                elif start:
                    initial = read(start)
                elif model.variables[place].kind == "bool":
                    initial = terms.false
                else:
                    initial = terms.zero if low is None else low
                model.settle(place, low, high, initial)
        model.starts += [
            model.terms.require(self._later(tree)(), "bool", "The init block") for (tree,) in blocks
        ]

    def _branch(self, module: _Module, weight: int, update: Any) -> Branch:
        read = self._reading(module)
        assignments = []
        for primed, tree in zip(update.children[::2], update.children[1::2], strict=True):
            name = module.called(primed[:-1].strip())
            place, owner = self.places[valid.choice("variable", name, self.places)]
            if owner not in ("", module.name):
                raise ValueError(
                    f"{name} belongs to the module {owner}, which alone may set it. Make it global."
                )
            assignments.append(self.model.assignment(place, read(tree)))
        return Branch(
            self.model.terms.require(weight, "real", "A rate or probability"),
            checked_assignments(assignments),
        )

    def _command(self, module: _Module, line: int, guard: Any, parts: list[Any]) -> Command:
        read = self._reading(module)
        terms = self.model.terms
        with on_line(line):
            pairs = [
                (terms.one, x) if x.data == "update" else (read(x.children[0]), x.children[1])
                for x in parts
            ]
            branches = [self._branch(module, *pair) for pair in pairs]
            return Command(terms.require(read(guard), "bool", "A guard"), None, branches, line)

    def read(self) -> None:
        self._kind()
        self._definitions()
        modules = self._modules()
        self._variables([self.outside, *modules])
        self._actions(modules)

    def _actions(self, modules: list[_Module]) -> None:
        """Add the actions in Storm's order, which decides how the states are numbered.

        Lone commands come first, and then shared actions, of which those that only renaming makes
        come last.
        """
        owners: dict[str, set[str]] = {}
        for module in sorted(modules, key=lambda x: bool(x.renaming)):
            for _, action, *_ in module.of("command"):
                if action is not None:
                    owners.setdefault(module.called(action), set()).add(module.name)
        shared: dict[str, dict[str, list[Command]]] = {x: {} for x in owners if len(owners[x]) > 1}
        for module in modules:
            for opening, action, guard, *parts in module.of("command"):
                command = self._command(module, opening.line, guard, parts)
                if action is not None and module.called(action) in shared:
                    shared[module.called(action)].setdefault(module.name, []).append(command)
                else:
                    self.model.actions.append([[command]])
        self.model.actions += [list(commands.values()) for commands in shared.values()]


def read_prism(text: str, description: Description) -> None:
    """Fill in the description. Rewards are passed over."""
    _Reader(text, description).read()
