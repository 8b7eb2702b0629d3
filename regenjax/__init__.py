"""The distribution of the time until a rare event, by regenerative simulation on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from regenjax.basics.version import __version__ as __version__

if TYPE_CHECKING:
    from regenjax import distributions, estimators, models, plot, samplers
    from regenjax.availability.long_run import long_run as long_run
    from regenjax.availability.record import LongRun as LongRun
    from regenjax.basics.pytree import static as static
    from regenjax.cycles import Cycles as Cycles
    from regenjax.engine.simulate import simulate as simulate
    from regenjax.estimation.estimate import estimate as estimate
    from regenjax.estimation.result import Result as Result
    from regenjax.estimators.evaluate import EstimationError as EstimationError
    from regenjax.estimators.interval import Estimate as Estimate
    from regenjax.exact.law import ExactLaw as ExactLaw, solve as solve
    from regenjax.io.readers.load import load as load
    from regenjax.io.readers.recorded import load_cycles as load_cycles
    from regenjax.io.store.stored import load_sampler as load_sampler, save_sampler as save_sampler
    from regenjax.models.general import RegenerativeModel as RegenerativeModel, Step as Step
    from regenjax.models.jump import JumpModel as JumpModel
    from regenjax.models.simulator import Simulator as Simulator
    from regenjax.planning.check_model import check_model as check_model
    from regenjax.sensitivities.record import Sensitivity as Sensitivity
    from regenjax.sensitivities.sensitivity import sensitivity as sensitivity
    from regenjax.studies.record import Study as Study
    from regenjax.studies.study import study as study
    from regenjax.studies.sweep import sweep as sweep
    from regenjax.studies.sweep_record import Sweep as Sweep
    from regenjax.tuning.gradients import (
        estimator_variance as estimator_variance,
        relative_variance as relative_variance,
        reweight as reweight,
    )
    from regenjax.tuning.record import Tuning as Tuning
    from regenjax.tuning.tune import tune as tune

# Names are imported on first use, so that `regenjax --help` need not wait for JAX.
_MODULES = {
    "availability.long_run": "long_run",
    "availability.record": "LongRun",
    "basics.pytree": "static",
    "cycles": "Cycles",
    "engine.simulate": "simulate",
    "estimation.estimate": "estimate",
    "estimation.result": "Result",
    "estimators.evaluate": "EstimationError",
    "estimators.interval": "Estimate",
    "exact.law": "ExactLaw solve",
    "io.readers.load": "load",
    "io.readers.recorded": "load_cycles",
    "io.store.stored": "load_sampler save_sampler",
    "models.general": "RegenerativeModel Step",
    "models.jump": "JumpModel",
    "models.simulator": "Simulator",
    "planning.check_model": "check_model",
    "sensitivities.record": "Sensitivity",
    "sensitivities.sensitivity": "sensitivity",
    "studies.record": "Study",
    "studies.study": "study",
    "studies.sweep": "sweep",
    "studies.sweep_record": "Sweep",
    "tuning.gradients": "estimator_variance relative_variance reweight",
    "tuning.record": "Tuning",
    "tuning.tune": "tune",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [*_HOMES, "distributions", "estimators", "models", "plot", "samplers"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'regenjax' has no attribute {name!r}")
    module = importlib.import_module(f"regenjax.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
