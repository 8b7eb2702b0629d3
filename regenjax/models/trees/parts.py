"""What a fault tree is made of, whichever kind of model runs it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import settle, static
from regenjax.distributions import Distribution
from regenjax.models.base import Model
from regenjax.models.trees.checking import check_tree
from regenjax.models.trees.elements import Element, Event, read_event, read_gate
from regenjax.models.trees.moves import TreeProgram, compile_tree
from regenjax.models.trees.rules import read_rules
from regenjax.models.trees.structure import Structure


class Read(NamedTuple):
    """A tree's elements, and the times that were given with them."""

    gates: tuple[Element, ...]
    events: tuple[Event, ...]
    rates: dict[str, list[Any]]
    """By the field that holds them."""
    laws: dict[str, Distribution]
    """By their clocks."""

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
    """From the user's dicts. What has been read before comes with no times."""
    rates: dict[str, list[Any]] = {}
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
    """The arguments of `FaultTree`."""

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
            given = read.rates.get(field) if getattr(self, field) is None else getattr(self, field)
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
        """For each field of rates, whose they are."""
        return {
            "failure_rate": [x.name for x in self.events if x.life == "rate"],
            "repair_rate": [x.name for x in self.events if x.repaired and not x.repair_by_law],
            "inspection_rate": [gate.name for gate in self.gates if gate.kind == "inspection"],
        }

    def _rates(self) -> dict[str, Any]:
        """By their clocks."""
        return {
            f"{field.removesuffix('_rate')} {name}": rates[place] if np.ndim(rates) else rates
            for field, names in self._owners.items()
            for rates in [getattr(self, field)]
            for place, name in enumerate(names)
        }

    def _laws(self) -> dict[str, Distribution]:
        """Of the other clocks."""
        return {}

    def _start(self) -> np.ndarray:
        """Where that is not random."""
        return self._compiled.starts()[0][0]

    def _moves(self, state: Array, other_rate: float = 0.0) -> tuple[Array, Array]:
        """`other_rate` is for the clocks that have no rate."""
        program = self._compiled.program
        rates = self._rates()
        return program.transitions(state, [rates.get(x, other_rate) for x in program.parameters])

    def _is_down(self, state: Array) -> Array:
        return self._compiled.program.holds(self._compiled.program.target, state)

    def _by_part(self, state: Array) -> dict[Any, Array]:
        return {part: state[place] for place, part in enumerate(self._compiled.parts)}

    def _exposure(self, waits: Mapping[str, Any]) -> Array:
        """Each event's rate times the time until it is mended, given that to each inspection."""
        tree = self._structure
        rates = self._rates()
        times = {}
        for name, event in tree.events.items():
            inspections = [waits[gate.name] for gate in tree.inspections(name)]
            if tree.is_mended(name):
                times[name] = jnp.min(jnp.stack(inspections)) if inspections else 0.0
                times[name] += (
                    1 / jnp.maximum(rates[f"repair {name}"], 1e-30) if event.repaired else 0.0
                )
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
    """A tree, for those who take it apart."""

    structure: Structure
    rules: tuple[tuple[str, Any], ...]
    rates: dict[str, float]
    laws: dict[str, Distribution]
    """These two are by their clocks, such as `"failure pump"`."""


def specification_of(tree: Parts) -> Specification:
    """Of a tree whose parameters are known."""
    rates = {clock: float(rate) for clock, rate in tree._rates().items()}
    return Specification(tree._structure, tree.rules, rates, tree._laws())
