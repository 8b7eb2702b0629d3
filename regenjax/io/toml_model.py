"""Model files in TOML: `model` names a class, and the other keys are its arguments."""

import inspect
import tomllib
from collections.abc import Callable
from typing import Any

import scipy.sparse as sp

from regenjax import _checks, models

VERSION = 1


def _chain(time: str, transitions: list[Any], target: Any, start: Any = None) -> models.Chain:
    """A chain from `[from, to, rate]` triples. The first state named is the default start."""
    _checks.choice("kind of time", time, ("continuous", "discrete"))
    if not isinstance(transitions, list) or not transitions:
        raise ValueError('transitions must be a list such as [["up", "down", 0.01], ...].')
    number: dict[str, int] = {}
    for move in transitions:
        if not isinstance(move, list) or len(move) != 3:
            raise ValueError(f"Each of the transitions must be [from, to, rate], not {move!r}.")
        _checks.positive(f"The rate of {move!r}", move[2], zero=True)
    ends = [
        [number.setdefault(str(state), len(number)) for state in move[:2]] for move in transitions
    ]
    rates = [move[2] for move in transitions]
    matrix = sp.coo_array((rates, tuple(zip(*ends, strict=True))), shape=(len(number),) * 2)
    build = models.Chain.from_rates if time == "continuous" else models.Chain.from_probabilities
    targets = [str(state) for state in (target if isinstance(target, list) else [target])]
    return build(matrix, targets, 0 if start is None else str(start), names=list(number))


BUILDERS: dict[str, Callable[..., Any]] = {name: getattr(models, name) for name in models.__all__}
BUILDERS["Chain"] = _chain


def build(name: str, builder: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """Call a constructor with a table's keys, pointing out any that is unknown or missing."""
    parameters = inspect.signature(builder).parameters
    for key in arguments:
        _checks.choice(f"key for {name}:", key, parameters)
    missing = [
        key for key, p in parameters.items() if p.default is p.empty and key not in arguments
    ]
    if missing:
        raise ValueError(f"{name} needs a value for {', '.join(missing)}.")
    return builder(**arguments)


def parse_model(text: str) -> Any:
    """The model that a TOML document describes."""
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"This is not valid TOML: {error}.") from None
    if _checks.whole("version", table.pop("version", VERSION)) > VERSION:
        raise ValueError(
            "The file is of a newer version than this regenjax reads. Upgrade regenjax."
        )
    if "model" not in table:
        raise ValueError(
            f'Add a line such as model = "HRMS". The models are {", ".join(BUILDERS)}.'
        )
    name = _checks.choice("model", table.pop("model"), BUILDERS)
    return build(name, BUILDERS[name], table)
