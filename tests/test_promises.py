"""What users rely on from one release to the next: public signatures, and stored files."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from support import assert_close, assert_near

import regenjax as rj
from regenjax.calls.solve.long_run import ExactLongRun
from regenjax.calls.study.scores import Scores
from regenjax.cli.arguments import parser
from regenjax.estimators.allocation import Efficiency
from regenjax.estimators.weights import Diagnostics
from regenjax.kernels.gradients import Reweighted
from regenjax.models.jump import Moves

FIXTURES = Path(__file__).parent / "fixtures"
MODULES = ("distributions", "estimators", "models", "plot", "samplers")


HANDED_OUT = (Diagnostics, Efficiency, ExactLongRun, Moves, Reweighted, Scores)
"""Classes that users receive, but do not name."""
NOT_BUILT_BY_USERS = (
    rj.ExactLaw,
    rj.LongRun,
    rj.Sweep,
    rj.Result,
    rj.Sensitivity,
    rj.Study,
    rj.Tuning,
    *HANDED_OUT,
)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(kind):
    """Methods, own or inherited; properties; fields; and the attributes of a stored instance."""
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    instances = {
        rj.Result: lambda: rj.Result.load(FIXTURES / "result-1.rj"),
        rj.Study: lambda: rj.Study.load(FIXTURES / "study-1.rj"),
        Scores: lambda: rj.Study.load(FIXTURES / "study-1.rj").mean,
        rj.ExactLaw: lambda: rj.solve(rj.load("example:mm1")),
    }
    for name in {*dir(instances[kind]() if kind in instances else kind), *fields} - {*dir(tuple)}:
        if not name.startswith("_"):
            value = getattr(kind, name, None)
            yield name + (signature(value) if inspect.isroutine(value) and callable(value) else "")


def public_names():
    """One line for each public function, class, method, attribute and flag."""
    modules = {"rj": rj} | {f"rj.{name}": getattr(rj, name) for name in MODULES}
    things = {kind.__name__: kind for kind in HANDED_OUT} | {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
    }
    for name, thing in things.items():
        if thing is rj.EstimationError:
            yield name
        elif inspect.isclass(thing):
            constructor = thing.__new__ if issubclass(thing, tuple) else thing.__init__
            yield name + ("" if thing in NOT_BUILT_BY_USERS else signature(constructor))
            yield from (f"{name}.{member}" for member in members(thing))
        elif callable(thing):
            yield name + signature(thing)
    for command, sub in parser()._subparsers._group_actions[0].choices.items():
        yield from (f"regenjax {command} {flag}" for flag in sub._option_string_actions)


def test_the_public_names_are_those_recorded():
    """A line may be added to the record. One may change only by gaining an optional argument."""
    assert sorted(public_names()) == (FIXTURES / "public_names.txt").read_text().splitlines()


def test_a_result_of_version_1_opens():
    result = rj.Result.load(FIXTURES / "result-1.rj")
    assert (result.model.level, result.cycles, result.seed, len(result.crude.length)) == (
        5,
        200,
        1,
        100,
    )
    missed = result.crude.lead + result.crude.expected_rest[~result.crude.hit].mean()
    hit = result.weighted.lead + result.weighted.expected_rest.mean()
    assert_close(result.mean().value, 30 * missed + hit, 1e-9)  # p is 1/31


def test_a_result_of_version_1_keeps_a_general_model_with_every_option():
    result = rj.Result.load(FIXTURES / "result-1-general.rj")
    model = rj.load("example:repair_crews")
    assert jax.tree.structure(result.model) == jax.tree.structure(model)
    assert jax.tree.leaves(result.model.repair_time) == jax.tree.leaves(model.repair_time)
    assert result.sampler.parameters == model.default_twist()


def test_a_sampler_of_version_1_opens():
    sampler, model = rj.load_sampler(FIXTURES / "sampler-1.rj"), rj.models.MM1(0.5, 1.0, 5)
    assert rj.solve(model).relative_variance(sampler) < 0.01


def test_a_checkpoint_of_version_1_opens_and_extends(tmp_path):
    path = tmp_path / "study.rj"
    path.write_bytes((FIXTURES / "study-1.rj").read_bytes())
    stored = rj.Study.load(path)
    assert (stored.replications, stored.methods) == (16, ["split"])
    assert_close(stored.mean.truth, 114, 1e-12)
    assert np.isfinite(stored.mean.mse["split"])
    assert (
        rj.study(
            rj.models.MM1(0.5, 1.0, 5), 32, 200, methods=["split"], checkpoint=path
        ).replications
        == 32
    )


def test_a_model_file_of_version_1_opens():
    assert_close(rj.solve(rj.load(FIXTURES / "model-1.toml")).mean(), 114, 1e-12)


def test_importing_and_solving_change_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); import regenjax as rj; "
        "[getattr(rj, name) for name in rj.__all__]; rj.solve(rj.load('example:mm1')); "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_long_run_of_version_1_opens():
    found = rj.LongRun.load(FIXTURES / "long-run-1.rj")
    assert (found.model.top, found.warnings) == ("dry", [])
    assert_near(found.unavailability(), (0.01 / 1.01) ** 2, 0.01)
    assert_close(rj.solve(found.model).mean(), 5150, 1e-12)


def test_a_sweep_of_version_1_opens():
    found = rj.Sweep.load(FIXTURES / "sweep-1.rj")
    assert (found.models, found.cycles) == ([0.4, 0.5], [200])
    assert found.studies[0.5, 200].replications == 16
    assert_close(found.studies[0.5, 200].mean.truth, 114, 1e-12)


def test_a_result_of_version_2_opens():
    result = rj.Result.load(FIXTURES / "result-2.rj")
    assert (result.horizon, result.cycles, result.sampler.copies) == (8.0, 8, 64)
    assert_near(result.cdf(8.0), rj.solve(result.model).cdf(8.0), 0.3)
