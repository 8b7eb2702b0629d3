"""What the models of both levels share."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from regenjax.basics.extras import to_frame
from regenjax.basics.pytree import Node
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

    time: ClassVar[str]

    def to_frame(self) -> Any:
        """A pandas data frame of the fields that are not static, with a row for each number."""
        labels = [label for each in parameters_of(self) for label in each.labels]
        values = [x for each in parameters_of(self) for x in each.value.ravel().tolist()]
        return to_frame({"parameter": labels, "value": values})

    def _not_markov(self) -> str:
        """Why what needs a jump model cannot take this one, in words."""
        return f"{self._title()} is a general model"

    def _title(self) -> str:
        return type(self).__name__

    def _parameter_name(self, path: str) -> str:
        return path

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def importance_of(model: Model) -> Callable[[Any], Any] | None:
    """The optional method `importance(state)`. A field of that name is no such method."""
    method = getattr(model, "importance", None)
    return method if inspect.ismethod(method) else None


def name_of(model: Model) -> str:
    """What the user knows a model as."""
    return model._title()


def parameters_of(model: Model) -> list[Parameter]:
    """The fields that are not static."""
    locations: dict[str, tuple[Any, ...]] = {}
    for name, law in _named(model, lambda x: isinstance(x, Distribution)):
        if isinstance(law, Lognormal | Normal):
            locations[f"{name}.mu"] = (law.sigma,) if isinstance(law, Normal) else (1.0, True)
    return [
        Parameter(name, np.asarray(x), model._labels(name, np.shape(x)), *locations.get(name, ()))
        for path, x in _named(model)
        for name in [model._parameter_name(path)]
    ]


def _named(tree: Any, is_leaf: Any = None) -> list[tuple[str, Any]]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return [(jax.tree_util.keystr(path).lstrip("."), leaf) for path, leaf in leaves]
