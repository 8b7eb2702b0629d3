"""The model of a file, with another value for one of its parameters."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from regenjax.basics import valid
from regenjax.basics.pytree import Node
from regenjax.models import Chain
from regenjax.models.base import Model
from regenjax.models.compiled.model import CompiledModel

N = TypeVar("N", bound=Node)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def with_value(load: Callable[..., Model], constants: str | None, name: str, value: float) -> Model:
    """Return the model that `load` gives, with this value for one parameter.

    `name` is a field of a built-in model, such as `service.rate`; or a constant of the file, which
    is then added to the user's `constants`.
    """
    try:
        model = load()
    except ValueError:  # the constant may have no other value
        model = None
    if model is None or isinstance(model, Chain | CompiledModel):
        setting = f"{name}={value}"
        return load(constants=f"{constants},{setting}" if constants else setting)
    return _changed(model, name, value)


def _changed(node: N, path: str, value: float) -> N:
    """Return the node with the field at this dotted path set to the value."""
    name, _, rest = path.partition(".")
    fields = [field.name for field in dataclasses.fields(node)]  # type: ignore[arg-type]
    inner = getattr(node, valid.choice("parameter", name, fields))
    if rest and not isinstance(inner, Node):
        raise ValueError(f"{name} has no part called {rest}. Sweep over {name} itself.")
    new = _changed(inner, rest, value) if rest else value
    return dataclasses.replace(node, **{name: new})  # type: ignore[type-var]
