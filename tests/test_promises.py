"""What users rely on from one release to the next: public signatures, and stored files."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
from support import assert_close

import regenjax as rj
from regenjax.front.cli import parser

FIXTURES = Path(__file__).parent / "fixtures"
MODULES = ("distributions", "estimators", "models", "plot", "samplers")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(plain))


def public_names():
    """One line for each public function, class, method, property and flag."""
    modules = {"rj": rj} | {f"rj.{name}": getattr(rj, name) for name in MODULES}
    things = {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
    }
    for name, thing in things.items():
        if inspect.isclass(thing):
            yield name + (
                ""
                if issubclass(thing, Exception) or thing in (rj.Result, rj.Study, rj.ExactLaw)
                else signature(thing.__init__)
            )
            for member, value in vars(thing).items():
                if not member.startswith("_"):
                    method = inspect.isfunction(value) or isinstance(value, classmethod)
                    yield f"{name}.{member}" + (signature(getattr(thing, member)) if method else "")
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
