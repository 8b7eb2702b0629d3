"""Storing models, samplers and records as plain data, and building them again.

Only classes in `STORABLE` are ever built from a file. A user's own classes and functions cannot be
stored, so they are noted by name, and taken on loading from a template that the user gives.
"""

import dataclasses
from typing import Any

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
from regenjax.samplers.base import check_sampler
from regenjax.samplers.explored import Explored
from regenjax.samplers.splitting import FittedSplitting

SAMPLER_VERSION = 1
STORABLE: dict[str, type] = {
    name: getattr(module, name)
    for module in (distributions, models, samplers)
    for name in module.__all__
} | {kind.__name__: kind for kind in (Explored, GeneralHRMS, Crew, Spread, Block, Gate)}
STORABLE |= {kind.__name__: kind for kind in (CompiledModel, Program, PeriodicTree, Event, Element)}
STORABLE |= {kind.__name__: kind for kind in (FittedSplitting, AgeingTree)}


class NeedsTemplate(ValueError):
    """The stored object holds a user's class or function."""


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Node | Block | Gate):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
    return value._asdict()


def encode(value: Any, arrays: dict[str, np.ndarray], classes: dict[str, type] = STORABLE) -> Any:
    """`value` as JSON data. Its arrays are put in `arrays`, and named."""
    if (
        value is None
        or type(value) in (bool, int, float)
        or (isinstance(value, str) and not hasattr(value, "dtype"))
    ):
        return value
    if isinstance(value, Node | Block | Gate) or hasattr(value, "_asdict"):
        name = type(value).__name__
        fields = {key: encode(item, arrays, classes) for key, item in _fields(value).items()}
        return {"class": name, "own": classes.get(name) is not type(value), "fields": fields}
    if isinstance(value, list | tuple):
        return {
            "list" if isinstance(value, list) else "tuple": [
                encode(x, arrays, classes) for x in value
            ]
        }
    if isinstance(value, dict):
        return {"dict": [[encode(x, arrays, classes) for x in pair] for pair in value.items()]}
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        name = digest(array)[:24]
        arrays[name] = array
        return {"array": name}
    return {"code": getattr(value, "__name__", type(value).__name__)}


def decode(
    data: Any, arrays: dict[str, np.ndarray], like: Any = None, classes: dict[str, type] = STORABLE
) -> Any:
    """The inverse of `encode`. A field that was added since takes its default."""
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
    if ("code" in data or data["own"]) and (
        like is None or data.get("class", type(like).__name__) != type(like).__name__
    ):
        raise NeedsTemplate(
            f"The file refers to {data.get('code') or data['class']}, which is your own code and "
            "was not stored. Pass a sampler of the same form as like=, and it gets the stored values."
        )
    if "code" in data:
        return like
    built: Any = type(like) if data["own"] else classes[data["class"]]
    fields = {
        key: decode(item, arrays, getattr(like, key, None), classes)
        for key, item in data["fields"].items()
    }
    if not issubclass(built, Node):
        return built(**fields)
    known = {f.name: f.default for f in dataclasses.fields(built)}  # type: ignore[arg-type]
    values = {name: fields.get(name, default) for name, default in known.items()}
    if set(fields) - set(known) or any(value is dataclasses.MISSING for value in values.values()):
        raise TypeError("the fields do not fit the class")
    node = object.__new__(built)
    settle(node, **values)
    return node


def decode_or_describe(
    data: Any,
    arrays: dict[str, np.ndarray],
    description: str | None,
    classes: dict[str, type] = STORABLE,
) -> Any:
    """The object; or, if it holds a user's code, the description that was stored beside it."""
    try:
        return decode(data, arrays, None, classes)
    except NeedsTemplate:
        if description is None:
            raise
        return description


def save_sampler(sampler: Any, path: archive.PathLike) -> None:
    """Write a sampler's parameters, in a versioned format with no pickle."""
    check_sampler(sampler)
    arrays: dict[str, np.ndarray] = {}
    header = {"sampler": encode(sampler, arrays)}
    archive.save(path, "sampler", SAMPLER_VERSION, header, arrays)


def load_sampler(path: archive.PathLike, *, like: Any = None) -> Any:
    """Read a sampler. One with your own class or function needs a sampler `like` it, for the code."""

    def build(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
        return decode(header["sampler"], arrays, like)

    return archive.unpack(archive.read_bytes(path), path, "sampler", SAMPLER_VERSION, build)
