"""The jump model that `rj.load` compiles from the PRISM language or JANI."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from regenjax.basics.pytree import static
from regenjax.models.compiled.program import Program
from regenjax.models.jump import JumpModel
from regenjax.models.naming import valuation
from regenjax.models.search.neighbours import Rows


class CompiledModel(JumpModel):
    """A jump model that runs a `Program`. A state holds the values of the `variables`, with 1 for true.

    Attributes:
        constants: by name, the real constants that only rates and probabilities depend on.
        variables: the name of each coordinate of a state.
    """

    constants: Mapping[str, Array | float]
    variables: tuple[str, ...] = static()
    start: tuple[int, ...] = static()
    time: str = static()  # type: ignore[misc]
    program: Program = static()

    @property
    def _parameters(self) -> list[Array | float]:
        return [self.constants[name] for name in self.program.parameters]

    def initial_state(self) -> np.ndarray:
        return np.array(self.start, np.int32)

    def transitions(self, state: Array) -> tuple[Array, Array]:
        return self.program.transitions(state, self._parameters)

    def is_target(self, state: Array) -> Array:
        return self.program.holds(self.program.target, state)

    def _rows_in_numpy(self, states: np.ndarray) -> Rows | None:
        program = self.program
        if program.avoid is not None:
            return None
        following, rates = program.transitions_in_numpy(states, list(map(float, self._parameters)))
        (hits,) = program.on_rows([program.target], following.reshape(-1, states.shape[1]))
        stays = np.all(following == states[:, None], axis=2)
        return Rows(following, rates, hits.reshape(rates.shape), stays)

    def is_avoided(self, state: Array) -> Array | bool:
        if self.program.avoid is None:
            return False
        return self.program.holds(self.program.avoid, state)

    def _defines(self, method: str) -> bool:
        return method == "is_avoided" and self.program.avoid is not None

    def _name(self, state: np.ndarray) -> str:
        return valuation(self.variables, state)

    def _fault(self, state: np.ndarray) -> str | None:
        message = self.program.fault(state, self._parameters)
        if message is None:
            return None
        cause, _, remedy = message.partition(". ")
        return f"{cause}, in state {self._name(state)}. {remedy}"

    def _parameter_name(self, path: str) -> str:
        return next(name for name in self.constants if path == f"constants[{name!r}]")

    def __repr__(self) -> str:
        sizes = f"{len(self.variables)} variables, {len(self.program.moves)} moves a state"
        return f"CompiledModel({sizes}, {self.time} time)"
