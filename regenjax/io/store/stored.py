"""Storing models, samplers and records as plain data, and building them again.

Only classes in `STORABLE` are ever built from a file. A user's own classes and functions cannot be
stored, so they are noted by name, and taken on loading from a template that the user gives.
"""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from regenjax import distributions, models, samplers
from regenjax.basics.pytree import Node, digest, settle
from regenjax.io.store import archive
from regenjax.models.compiled.model import CompiledModel
from regenjax.models.compiled.program import Program
from regenjax.models.hrms.down import Block, Gate
from regenjax.models.hrms.general import GeneralHRMS
from regenjax.models.hrms.options import Crew, Spread
from regenjax.models.trees.ageing import AgeingTree
from regenjax.models.trees.elements import Element, Event
from regenjax.models.trees.periodic import PeriodicTree
from regenjax.samplers.base import Sampler, check_sampler
from regenjax.samplers.explored import Explored
from regenjax.samplers.splitting import FittedSplitting

SAMPLER_VERSION = 1
Json: TypeAlias = Any
"""Plain data, as `json` reads and writes it."""

_PUBLIC: dict[str, type] = {
    name: getattr(module, name)
    for module in (distributions, models, samplers)
    for name in module.__all__
}
_INTERNAL = (
    Explored,
    FittedSplitting,
    GeneralHRMS,
    Crew,
    Spread,
    Block,
    Gate,
    CompiledModel,
    Program,
    PeriodicTree,
    AgeingTree,
    Event,
    Element,
)
STORABLE: dict[str, type] = _PUBLIC | {kind.__name__: kind for kind in _INTERNAL}
"""The classes that a file may name, by their names."""


class NeedsTemplate(ValueError):
    """The stored object holds a user's class or function."""


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Node | Block | Gate):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
    return value._asdict()


def _is_plain(value: object) -> bool:
    """Say whether JSON holds it as it is. NumPy's scalars are kept as arrays, with their types."""
    if isinstance(value, str):
        return not hasattr(value, "dtype")
    return value is None or type(value) in (bool, int, float)


def encode(
    value: object, arrays: dict[str, np.ndarray], classes: dict[str, type] = STORABLE
) -> Json:
    """Return `value` as JSON data. Its arrays are put in `arrays`, under their hashes."""

    def encoded(part: object) -> Json:
        return encode(part, arrays, classes)

    if _is_plain(value):
        return value
    if isinstance(value, Node | Block | Gate) or hasattr(value, "_asdict"):
        name = type(value).__name__
        is_users_own = classes.get(name) is not type(value)
        fields = {key: encoded(item) for key, item in _fields(value).items()}
        return {"class": name, "own": is_users_own, "fields": fields}
    if isinstance(value, list):
        return {"list": [encoded(item) for item in value]}
    if isinstance(value, tuple):
        return {"tuple": [encoded(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encoded(key), encoded(item)] for key, item in value.items()]}
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        hashed = digest(array)[:24]
        arrays[hashed] = array
        return {"array": hashed}
    return {"code": getattr(value, "__name__", type(value).__name__)}


def decode(
    data: Json, arrays: dict[str, np.ndarray], like: Any = None, classes: dict[str, type] = STORABLE
) -> Any:
    """Return the object that `encode` was given. A field that was added since takes its default.

    A user's own classes and functions are taken from the same places in `like`.
    """
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return arrays[data["array"]][()]
    if "dict" in data:
        pairs = ((decode(key, arrays), item) for key, item in data["dict"])
        return {key: decode(item, arrays, (like or {}).get(key), classes) for key, item in pairs}
    for name, kind in (("list", list), ("tuple", tuple)):
        if name in data:
            entries = enumerate(data[name])
            return kind(decode(x, arrays, like and like[i], classes) for i, x in entries)
    if "code" in data or data["own"]:
        _require_template(data, like)
    if "code" in data:
        return like
    built = type(like) if data["own"] else classes[data["class"]]
    fields = {
        key: decode(item, arrays, getattr(like, key, None), classes)
        for key, item in data["fields"].items()
    }
    return _node_of(built, fields) if issubclass(built, Node) else built(**fields)


def _require_template(data: Json, like: object) -> None:
    """Raise unless `like` can stand for the user's function or class that the data names."""
    is_other_class = "class" in data and data["class"] != type(like).__name__
    if like is None or is_other_class:
        raise NeedsTemplate(
            f"The file refers to {data.get('code') or data['class']}, which is your own code and "
            "was not stored. Pass a sampler of the same form as like=, and it gets the stored values."
        )


def _node_of(kind: type[Node], fields: dict[str, object]) -> Node:
    """Return a node with these fields as they are, without calling its constructor."""
    defaults = {f.name: f.default for f in dataclasses.fields(kind)}  # type: ignore[arg-type]
    values = {name: fields.get(name, default) for name, default in defaults.items()}
    has_unknown = set(fields) - set(defaults)
    if has_unknown or any(value is dataclasses.MISSING for value in values.values()):
        raise TypeError("the fields do not fit the class")
    node = object.__new__(kind)
    settle(node, **values)
    return node


def decode_or_describe(
    data: Json,
    arrays: dict[str, np.ndarray],
    description: str | None,
    classes: dict[str, type] = STORABLE,
) -> Any:
    """Return the object; or, if it holds a user's code, the description that was stored beside it."""
    try:
        return decode(data, arrays, None, classes)
    except NeedsTemplate:
        if description is None:
            raise
        return description


def save_sampler(sampler: Sampler, path: archive.PathLike) -> None:
    """Write a sampler's parameters, in a versioned format with no pickle."""
    check_sampler(sampler)
    arrays: dict[str, np.ndarray] = {}
    header = {"sampler": encode(sampler, arrays)}
    archive.save(path, "sampler", SAMPLER_VERSION, header, arrays)


def load_sampler(path: archive.PathLike, *, like: Sampler | None = None) -> Sampler:
    """Return the sampler that `rj.save_sampler` wrote.

    A file holds no code. So a sampler with your own class or function needs another `like` it,
    whose code is then used with the stored values.
    """

    def build(header: dict[str, Json], arrays: dict[str, np.ndarray]) -> Sampler:
        return decode(header["sampler"], arrays, like)

    return archive.unpack(archive.read_bytes(path), path, "sampler", SAMPLER_VERSION, build)
