"""The distribution of the time until a rare event, by regenerative simulation on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from regenjax import distributions, estimators, models, plot, samplers
    from regenjax._pytree import static
    from regenjax.cycles import Cycles
    from regenjax.engine.simulate import simulate
    from regenjax.estimators.evaluate import EstimationError
    from regenjax.estimators.interval import Estimate
    from regenjax.exact.law import ExactLaw, solve
    from regenjax.front.check import check_model
    from regenjax.front.estimate import estimate
    from regenjax.front.result import Result
    from regenjax.front.sensitivity import sensitivity
    from regenjax.front.sensitivity_record import Sensitivity
    from regenjax.io.load import load
    from regenjax.io.recorded import load_cycles
    from regenjax.io.stored import load_sampler, save_sampler
    from regenjax.models.general import RegenerativeModel, Step
    from regenjax.models.jump import JumpModel
    from regenjax.studies.record import Study
    from regenjax.studies.study import study
    from regenjax.tuning.gradients import estimator_variance, relative_variance, reweight
    from regenjax.tuning.record import Tuning
    from regenjax.tuning.tune import tune

# Names are imported on first use, so that `regenjax --help` need not wait for JAX.
_HOMES = {
    "Cycles": "cycles",
    "Estimate": "estimators.interval",
    "EstimationError": "estimators.evaluate",
    "ExactLaw": "exact.law",
    "JumpModel": "models.jump",
    "RegenerativeModel": "models.general",
    "Result": "front.result",
    "Step": "models.general",
    "check_model": "front.check",
    "estimate": "front.estimate",
    "load": "io.load",
    "sensitivity": "front.sensitivity",
    "Sensitivity": "front.sensitivity_record",
    "reweight": "tuning.gradients",
    "relative_variance": "tuning.gradients",
    "estimator_variance": "tuning.gradients",
    "tune": "tuning.tune",
    "Tuning": "tuning.record",
    "load_sampler": "io.stored",
    "save_sampler": "io.stored",
    "load_cycles": "io.recorded",
    "Study": "studies.record",
    "study": "studies.study",
    "simulate": "engine.simulate",
    "solve": "exact.law",
    "static": "_pytree",
}

__all__ = [
    "Cycles",
    "Estimate",
    "EstimationError",
    "ExactLaw",
    "JumpModel",
    "RegenerativeModel",
    "Result",
    "Sensitivity",
    "Step",
    "Study",
    "Tuning",
    "check_model",
    "distributions",
    "estimate",
    "estimator_variance",
    "estimators",
    "load",
    "load_cycles",
    "load_sampler",
    "models",
    "plot",
    "relative_variance",
    "reweight",
    "samplers",
    "save_sampler",
    "sensitivity",
    "simulate",
    "solve",
    "static",
    "study",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'regenjax' has no attribute {name!r}")
    module = importlib.import_module(f"regenjax.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
