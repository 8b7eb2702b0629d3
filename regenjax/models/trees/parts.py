"""What a fault tree is made of, whichever kind of model runs it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.pytree import settle, static
from regenjax.basics.types import Numbers
from regenjax.distributions import Distribution
from regenjax.models.base import Model
from regenjax.models.trees.checking import check_tree
from regenjax.models.trees.elements import Element, Event, read_event, read_gate
from regenjax.models.trees.instant import Part
from regenjax.models.trees.moves import TreeProgram, compile_tree
from regenjax.models.trees.rules import Rules, read_rules
from regenjax.models.trees.structure import Structure


class Read(NamedTuple):
    """A tree's elements, and the times that were given with them."""

    gates: tuple[Element, ...]
    events: tuple[Event, ...]
    rates: dict[str, list[ArrayLike]]
    """The rates, by the field of `Parts` that holds them."""
    laws: dict[str, Distribution]
    """The laws, by their clocks."""

    @property
    def needs_simulator(self) -> bool:
        """Whether it has a law that is not Markov, or a random start."""
        has_pdep = any(gate.kind == "pdep" for gate in self.gates)
        return any(
            event.life == "law"
            or event.repair_by_law
            or 0 < (event.prob or 0) < 1
            or (event.may_start_down and has_pdep)
            for event in self.events
        )


def _is_read(parts: object, kind: type) -> bool:
    return isinstance(parts, tuple) and all(isinstance(x, kind) for x in parts)


def read_parts(gates: Any, events: Any) -> Read:
    """Check and return the elements in the user's dicts.

    Those that were read before come with no times.
    """
    rates: dict[str, list[ArrayLike]] = {}
    laws: dict[str, Distribution] = {}
    if not _is_read(gates, Element):
        if not isinstance(gates, Mapping):
            raise ValueError(
                f'gates must be a dict, such as {{"T": ["and", "A", "B"]}}, not {gates!r}.'
            )
        found = [read_gate(str(name), gate) for name, gate in gates.items()]
        gates = tuple(gate for gate, _ in found)
        rates["inspection_rate"] = [rate for _, rate in found if rate]
    if not _is_read(events, Event) or not events:
        if not isinstance(events, Mapping) or not events:
            raise ValueError(
                f'events must be a dict, such as {{"A": {{"lambda": 0.1}}}}, not {events!r}.'
            )
        read = [read_event(str(name), table) for name, table in events.items()]
        events = tuple(each.event for each in read)
        for each in read:
            for clock, time in (("failure", each.failure), ("repair", each.repair)):
                if isinstance(time, Distribution):
                    laws[f"{clock} {each.event.name}"] = time
                elif time is not None:
                    rates.setdefault(f"{clock}_rate", []).append(time)
    return Read(gates, events, rates, laws)


class Parts(Model):
    """The arguments of `FaultTree`, and what its three kinds of model share.

    Each field is given in one of several forms and stored in another, so it has no one type.
    """

    top: str = static()
    gates: Any = static()
    events: Any = static()
    rules: Any = static(default=None)
    _: dataclasses.KW_ONLY
    failure_rate: Any = None
    repair_rate: Any = None
    inspection_rate: Any = None

    def __post_init__(self) -> None:
        read = read_parts(self.gates, self.events)
        is_new = read.events is not self.events
        settle(self, gates=read.gates, events=read.events, rules=read_rules(self.rules))
        check_tree(self._structure, self.rules, with_warnings=is_new)
        for field, names in self._owners.items():
            given = getattr(self, field)
            if given is None:
                given = read.rates.get(field)
            rates = valid.positive(field, given, count=len(names), zero=True) if names else None
            settle(self, **{field: rates})

    @property
    def _structure(self) -> Structure:
        return Structure(self.top, self.gates, self.events)

    @property
    def _compiled(self) -> TreeProgram:
        return compile_tree(self.top, self.gates, self.events, self.rules)

    @property
    def _owners(self) -> dict[str, list[str]]:
        """For each field of rates, the names of the elements whose rates it holds."""
        return {
            "failure_rate": [x.name for x in self.events if x.life == "rate"],
            "repair_rate": [x.name for x in self.events if x.repaired and not x.repair_by_law],
            "inspection_rate": [gate.name for gate in self.gates if gate.kind == "inspection"],
        }

    def _rates(self) -> dict[str, Array | float]:
        """Return the rate of each clock that has one, by a name such as `"failure pump"`."""
        by_clock = {}
        for field, names in self._owners.items():
            kind = field.removesuffix("_rate")
            rates = getattr(self, field)
            for place, name in enumerate(names):
                by_clock[f"{kind} {name}"] = rates[place] if np.ndim(rates) else rates
        return by_clock

    def _laws(self) -> dict[str, Distribution]:
        """Return the law of each clock that has no rate."""
        return {}

    def _start(self) -> np.ndarray:
        """Return the state at time 0, of a tree whose start is not random."""
        states, _ = self._compiled.starts()
        return states[0]

    def _moves(self, state: Numbers, other_rate: float = 0.0) -> tuple[Array, Array]:
        """Return the next states and their rates, with `other_rate` for the clocks that have a law."""
        program = self._compiled.program
        rates = self._rates()
        return program.transitions(state, [rates.get(x, other_rate) for x in program.parameters])

    def _is_down(self, state: Numbers) -> Array:
        return self._compiled.program.holds(self._compiled.program.target, state)

    def _by_part(self, state: Array) -> dict[Part, Array]:
        return {part: state[place] for place, part in enumerate(self._compiled.parts)}

    def _exposure(self, waits: Mapping[str, Array]) -> Array:
        """Return each event's rate times the time until it is mended, given the wait for each
        inspection.
        """
        tree = self._structure
        rates = self._rates()
        times = {}
        for name, event in tree.events.items():
            if not tree.is_mended(name):
                continue
            inspections = [waits[gate.name] for gate in tree.inspections(name)]
            until_noticed = jnp.min(jnp.stack(inspections)) if inspections else 0.0
            repair = 1 / jnp.maximum(rates[f"repair {name}"], 1e-30) if event.repaired else 0.0
            times[name] = until_noticed + repair
        longest = jnp.max(jnp.stack(list(map(jnp.asarray, times.values()))))
        return jnp.stack(
            [rates.get(f"failure {name}", 0.0) * times.get(name, longest) for name in tree.events]
        )

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        if name not in self._owners:
            return super()._labels(name, shape)
        return [f"{name}[{owner}]" for owner in self._owners[name]] if shape else [name]

    def __repr__(self) -> str:
        return f"FaultTree({self.top!r}, {len(self.gates)} gates, {len(self.events)} events)"


class Specification(NamedTuple):
    """A tree's structure and numbers, for the solver that takes it apart.

    The `rates` and the `laws` are by their clocks, such as `"failure pump"`.
    """

    structure: Structure
    rules: Rules
    rates: dict[str, float]
    laws: dict[str, Distribution]


def specification_of(tree: Parts) -> Specification:
    """Return the specification of a tree whose parameters are not traced."""
    rates = {clock: float(rate) for clock, rate in tree._rates().items()}
    return Specification(tree._structure, tree.rules, rates, tree._laws())
