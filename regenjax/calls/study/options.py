"""The options of a study, and the settings by which a checkpoint knows it."""

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from regenjax.basics import valid
from regenjax.basics.pytree import digest
from regenjax.calls.study.replication import UserMethod
from regenjax.calls.study.truth import Truth, knows_the_mean
from regenjax.estimators.reading import check_method
from regenjax.models.trees.elements import Event
from regenjax.samplers import Sampler

LAW_METHODS = ("exponential", "convolution", "corrected", "gamma", "bootstrap", "renewal")
MEAN_METHODS = ("classical", "split", "renewal")
FRONT_CALL = "estimate"
"""The method whose every replication is a call of `rj.estimate`."""
RATIO = "ratio"
"""The method of the unavailability."""

Method = str | UserMethod
Methods = Method | Sequence[Method] | Mapping[str, Method]
Settings = dict[str, Any]
"""Plain data, as a file holds it."""


class Options(NamedTuple):
    """Those of `rj.study`."""

    replications: int
    cycles: int
    times: np.ndarray
    methods: Methods | None
    seed: int
    quantiles: np.ndarray
    unavailability: bool
    horizon: float | None
    truth: Truth
    level: float
    coverage: bool
    sampler: Sampler | None
    crude_fraction: float | None
    conditional: bool
    max_steps: int | None
    regeneration: object
    progress: bool | None
    devices: Sequence[jax.Device] | None
    chunk: int | None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick them from a front call's arguments, and check them."""
        return cls(**{name: arguments[name] for name in cls._fields})._checked()

    def _checked(self) -> Self:
        replications = valid.whole("replications", self.replications, least=2)
        if replications >= 2**31:
            raise ValueError(
                "replications must be below 2 ** 31. Run several studies with other seeds."
            )
        fraction = self.crude_fraction
        if fraction is not None:
            fraction = valid.probability("crude_fraction", fraction)
        checked = self._replace(
            replications=replications,
            seed=valid.whole("seed", self.seed, least=0),
            crude_fraction=fraction,
            chunk=None if self.chunk is None else valid.whole("chunk", self.chunk),
            times=np.ravel(valid.real("times", self.times)),
            quantiles=np.ravel(valid.probabilities("quantiles", self.quantiles)),
            cycles=valid.batch_size(valid.whole("cycles", self.cycles, least=4)),
            level=valid.probability("level", self.level),
            unavailability=bool(self.unavailability),
        )
        return checked if self.horizon is None else checked._with_checked_horizon()

    def _with_checked_horizon(self) -> Self:
        horizon = float(valid.positive("horizon", self.horizon))
        if not len(self.times) or self.times.max() > horizon or len(self.quantiles):
            raise ValueError(
                f"With a horizon of {horizon:g}, only the cdf up to that time can be scored. Give "
                "times that are no later, and no quantiles."
            )
        return self._replace(horizon=horizon)

    @property
    def mean_only(self) -> bool:
        return not len(self.times) + len(self.quantiles)

    @property
    def scores_first_hit(self) -> bool:
        """False if the unavailability is all that the truth allows to be scored."""
        return not (self.unavailability and self.mean_only) or knows_the_mean(self.truth)

    def settings(self, model: object, methods: Iterable[str]) -> Settings:
        """Return what a checkpoint must share with this study. Older files have None for a new one."""
        return {
            "model": repr(model),
            "model_digest": identity(model),
            "sampler_digest": None if self.sampler is None else identity(self.sampler),
            "cycles": self.cycles,
            "times": self.times.tolist(),
            "quantiles": self.quantiles.tolist(),
            "unavailability": self.unavailability or None,
            "horizon": self.horizon,
            "methods": list(methods),
            "seed": self.seed,
            "level": self.level,
            "coverage": bool(self.coverage),
            "crude_fraction": self.crude_fraction,
            "conditional": bool(self.conditional),
            "regeneration": np.asarray(self.regeneration).tolist(),
        }


def _name_of(method: Method) -> str:
    return method if isinstance(method, str) else getattr(method, "__name__", repr(method))


def named_methods(methods: Methods) -> dict[str, Method]:
    """Return the methods by name. Each is a built-in's name or a user's function."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        methods = {_name_of(method): method for method in listed}
        if len(methods) < len(listed):
            raise ValueError(
                'Two methods share a name. Name them in a dict, as {"mine": function}.'
            )
    if not methods:
        raise ValueError("methods is empty. Name at least one, or leave it out.")
    for method in methods.values():
        if not callable(method):
            check_method(method, "bootstrap", FRONT_CALL, mean=True)
    return {str(name): method for name, method in methods.items()}


def _as_first_written(value: object) -> object:
    """Drop the fields that a tree's events have gained, if unused, so that old checkpoints still fit."""
    if isinstance(value, Event):
        is_plain = value.prob is None and value.life == "rate" and not value.repair_by_law
        return value[: Event._fields.index("prob")] if is_plain else value
    return list(map(_as_first_written, value)) if isinstance(value, tuple) else value


def identity(node: object) -> str:
    """Return the class, with a hash of its plain settings and its values. Functions are left out."""
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    fixed = [getattr(node, field.name) for field in fields if field.metadata.get("static")]
    written = [_as_first_written(value) for value in fixed if value is not None]
    plain = json.dumps(written, default=lambda _: None)
    return f"{type(node).__name__} {digest((node, np.array(plain)))[:16]}"
