"""The distribution of the time until a rare event, by regenerative simulation on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from regenjax.basics.version import __version__ as __version__

if TYPE_CHECKING:
    from regenjax import distributions, estimators, models, plot, samplers
    from regenjax.basics.pytree import static as static
    from regenjax.calls.check_model import check_model as check_model
    from regenjax.calls.estimate.estimate import estimate as estimate
    from regenjax.calls.estimate.result import Result as Result
    from regenjax.calls.long_run.long_run import long_run as long_run
    from regenjax.calls.long_run.record import LongRun as LongRun
    from regenjax.calls.sensitivity.record import Sensitivity as Sensitivity
    from regenjax.calls.sensitivity.sensitivity import sensitivity as sensitivity
    from regenjax.calls.solve.law import ExactLaw as ExactLaw, solve as solve
    from regenjax.calls.study.record import Study as Study
    from regenjax.calls.study.study import study as study
    from regenjax.calls.study.sweep import sweep as sweep
    from regenjax.calls.study.sweep_record import Sweep as Sweep
    from regenjax.calls.tune import tune as tune
    from regenjax.estimators.cycles import Cycles as Cycles
    from regenjax.estimators.evaluate import EstimationError as EstimationError
    from regenjax.estimators.interval import Estimate as Estimate
    from regenjax.io.readers.load import load as load
    from regenjax.io.readers.recorded import load_cycles as load_cycles
    from regenjax.io.store.stored import load_sampler as load_sampler, save_sampler as save_sampler
    from regenjax.kernels.gradients import (
        estimator_variance as estimator_variance,
        relative_variance as relative_variance,
        reweight as reweight,
    )
    from regenjax.kernels.simulate import simulate as simulate
    from regenjax.models.general import RegenerativeModel as RegenerativeModel, Step as Step
    from regenjax.models.jump import JumpModel as JumpModel
    from regenjax.models.simulator import Simulator as Simulator
    from regenjax.planning.tuning.record import Tuning as Tuning

# Names are imported on first use, so that `regenjax --help` need not wait for JAX.
_MODULES = {
    "calls.long_run.long_run": "long_run",
    "calls.long_run.record": "LongRun",
    "basics.pytree": "static",
    "estimators.cycles": "Cycles",
    "kernels.simulate": "simulate",
    "calls.estimate.estimate": "estimate",
    "calls.estimate.result": "Result",
    "estimators.evaluate": "EstimationError",
    "estimators.interval": "Estimate",
    "calls.solve.law": "ExactLaw solve",
    "io.readers.load": "load",
    "io.readers.recorded": "load_cycles",
    "io.store.stored": "load_sampler save_sampler",
    "models.general": "RegenerativeModel Step",
    "models.jump": "JumpModel",
    "models.simulator": "Simulator",
    "calls.check_model": "check_model",
    "calls.sensitivity.record": "Sensitivity",
    "calls.sensitivity.sensitivity": "sensitivity",
    "calls.study.record": "Study",
    "calls.study.study": "study",
    "calls.study.sweep": "sweep",
    "calls.study.sweep_record": "Sweep",
    "kernels.gradients": "estimator_variance relative_variance reweight",
    "planning.tuning.record": "Tuning",
    "calls.tune": "tune",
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
