"""Fault trees whose times are all exponential or Erlang."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from regenjax.models.jump import JumpModel
from regenjax.models.trees.ageing import AgeingTree
from regenjax.models.trees.guess import top_chance
from regenjax.models.trees.parts import Parts, read_parts
from regenjax.models.trees.periodic import PeriodicTree


class FaultTree(Parts, JumpModel):
    """A fault tree, whose target is its top event.

    The words are those of Galileo files, which `rj.load` reads.

    Args:
        top: the name of the top event.
        gates: by name, each gate's kind and then its children. The kinds are `and`, `or`, `2of3`,
            `pand`, `por`, `spare`, `fdep`, `pdep=0.5`, `seq`, `mutex`, the repair units `ru`, `ru_f`
            and `ru_p`, and inspections: `2insp4` after two phases of rate 4, or `insp0.5` at that
            period. With a fixed period the result is a `RegenerativeModel`.
        events: by name, each basic event's failure rate; or a dict with that as `lambda`, or a law
            as `life`, and any of `prob`, `phases`, `dorm`, `repair`, `interval`, `res` and `prio`.
            `repair` is a rate or a law. With `prob`, or a law that is not exponential, the result is
            a `Simulator`.
        rules: choices where the dialects differ, such as `{"dorm": 0}`. An error or a warning says when
            one is needed.
        failure_rate, repair_rate, inspection_rate: these replace the rates in `events` and `gates`:
            one for all, or one for each that has such a rate. They are the tree's parameters.

    >>> import regenjax as rj
    >>> pump = {"lambda": 0.01, "repair": 1.0}
    >>> tree = rj.models.FaultTree("dry", {"dry": ["and", "A", "B"]}, {"A": pump, "B": pump})
    >>> round(rj.solve(tree).mean())
    5150
    """

    @functools.wraps(Parts.__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Return the kind of model that the tree's times need.

        The decorator keeps the signature, for TOML and help().
        """
        given = dict(zip(("top", "gates", "events"), args, strict=False)) | kwargs
        if cls is FaultTree and "gates" in given and "events" in given:
            read = read_parts(given["gates"], given["events"])
            if read.needs_simulator:
                return AgeingTree(*args, **kwargs)
            if any(gate.kind == "periodic" for gate in read.gates):
                return PeriodicTree(*args, **kwargs)
        return super().__new__(cls)

    def initial_state(self) -> np.ndarray:
        return self._start()

    def transitions(self, state: Array) -> tuple[Array, Array]:
        return self._moves(state)

    def is_target(self, state: Array) -> Array:
        return self._is_down(state)

    def log_guess(self, state: Array) -> Array:
        """Return the log of the chance that the top event comes before the repairs, if events were
        independent.
        """
        if not self._defines("log_guess"):
            raise self._lacks("log_guess(state)", "ZeroVarianceApprox")
        parts = self._by_part(state)
        rates = self._rates()
        clocks = self._structure.of("inspection")
        left = {gate.name: gate.number - parts["inspection", gate.name] for gate in clocks}
        waits = {name: count / rates[f"inspection {name}"] for name, count in left.items()}
        log_chance, power = top_chance(self._structure, parts, self._exposure(waits))
        gain: Array | float = 0.0
        if left:  # the wait is random, and a power of it has a greater mean
            shape = jnp.min(jnp.stack(list(left.values()))).astype(float)
            gain = gammaln(shape + power) - gammaln(shape) - power * jnp.log(shape)
        return jnp.minimum(log_chance + gain, 0.0)

    def _defines(self, method: str) -> bool:
        return method == "log_guess" and self._structure.has_repair

    def _name(self, state: np.ndarray) -> str:
        worn = []
        for event, phase in zip(self.events, state.tolist(), strict=False):
            if phase >= event.phases:
                worn.append(event.name)
            elif phase:
                worn.append(f"{event.name} in phase {phase}")
        return f"({', '.join(worn) or 'all up'})"
