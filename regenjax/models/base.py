"""What jump models, general models and simulators share: a name, and labelled parameters."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from regenjax.basics.extras import to_frame
from regenjax.basics.pytree import Node
from regenjax.basics.types import PyTree
from regenjax.distributions import Distribution, Lognormal, Normal

if TYPE_CHECKING:
    from pandas import DataFrame


class Parameter(NamedTuple):
    """A field of a model that is not static, and so can be swept or differentiated by."""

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
    """The base of the three protocols: a process with a target, whose hitting time is wanted.

    Its methods with a leading underscore are hooks for the library's own models.
    """

    time: ClassVar[str]

    def to_frame(self) -> "DataFrame":
        """Return a pandas data frame of the fields that are not static, with a row for each number."""
        labels = []
        values = []
        for parameter in parameters_of(self):
            labels += parameter.labels
            values += parameter.value.ravel().tolist()
        return to_frame({"parameter": labels, "value": values})

    def _not_markov(self) -> str:
        """Return the clause that says why a call that needs a jump model cannot take this one."""
        return f"{self._title()} is a general model"

    def _title(self) -> str:
        return type(self).__name__

    def _parameter_name(self, path: str) -> str:
        """Return the name by which users know the leaf at this path."""
        return path

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """Return a label for each number of a parameter with this name and shape."""
        return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def importance_of(model: Model) -> Callable[[PyTree], ArrayLike] | None:
    """Return the model's optional method `importance(state)`, or None. A field of that name is none."""
    method = getattr(model, "importance", None)
    return method if inspect.ismethod(method) else None


def name_of(model: Model) -> str:
    """Return the name by which the user knows a model, for messages."""
    return model._title()


def parameters_of(model: Model) -> list[Parameter]:
    """Return the fields that are not static, those of the model's input laws among them."""
    nodes = dict(_named(model, lambda x: isinstance(x, Distribution)))
    parameters = []
    for path, leaf in _named(model):
        name = model._parameter_name(path)
        parameter = Parameter(name, np.asarray(leaf), model._labels(name, np.shape(leaf)))
        law = nodes.get(name.removesuffix(".mu")) if name.endswith(".mu") else None
        if isinstance(law, Normal):
            parameter = parameter._replace(spread=law.sigma)
        elif isinstance(law, Lognormal):
            parameter = parameter._replace(spread=1.0, is_log=True)
        parameters.append(parameter)
    return parameters


def _named(
    tree: PyTree, is_leaf: Callable[[object], bool] | None = None
) -> list[tuple[str, PyTree]]:
    """Return each leaf with its path, such as `service.rate`."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf)
    return [(jax.tree_util.keystr(path).lstrip("."), leaf) for path, leaf in leaves]
