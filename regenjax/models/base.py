"""What the models of both levels share."""

from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax._extras import to_frame
from regenjax._pytree import Node
from regenjax.distributions import Distribution, Lognormal, Normal


class Parameter(NamedTuple):
    """A field that is not static."""

    name: str
    """Its path, such as `service.rate`."""
    value: np.ndarray
    labels: list[str]
    """One for each number in it, such as `failure_rate[1]`."""
    spread: float | None = None
    """For a location, whose own size means nothing: the scale on which it matters."""
    is_log: bool = False
    """Whether it is the logarithm of a scale."""


class Model(Node):
    """A process with a target."""

    def to_frame(self) -> Any:
        """A pandas data frame of the fields that are not static, with a row for each number."""
        return to_frame(
            [
                {"parameter": label, "value": x}
                for each in self._parameters()
                for label, x in zip(each.labels, each.value.ravel().tolist(), strict=True)
            ]
        )

    def _parameters(self) -> list[Parameter]:
        locations: dict[str, tuple[Any, ...]] = {}
        for name, law in _named(self, lambda x: isinstance(x, Distribution)):
            if isinstance(law, Lognormal | Normal):
                locations[f"{name}.mu"] = (law.sigma,) if isinstance(law, Normal) else (1.0, True)
        return [
            Parameter(
                name, np.asarray(x), self._labels(name, np.shape(x)), *locations.get(name, ())
            )
            for name, x in _named(self)
        ]

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def _named(tree: Any, is_leaf: Any = None) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return [(jax.tree_util.keystr(path).lstrip("."), leaf) for path, leaf in leaves]
