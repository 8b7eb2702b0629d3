"""Each fast path against the general one, on the same model in the same run, beside its lines of code.

    python bench/fast_paths.py [--quick] [PART_OF_A_NAME ...]

Times are warm and on one core, unless a row is for a first call. A path that competes with a simpler
fast path has a row against that too. Lines leave out blank lines, comments and docstrings, and each
path is charged only for the files that would go with it.
"""

import argparse
import ast
import functools
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from common import best_times, hrms, mm1, print_row, print_setting, reference, timed, use_cores

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics import programs
from regenjax.distributions import Weibull
from regenjax.estimators.grid import Grid
from regenjax.estimators.tally import tally
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.simulate import MAX_STEPS, compile_model
from regenjax.kernels.stream import Stream, key_from, stream_of
from regenjax.kernels.tables.cycle_draws import Tables, draw_tallies
from regenjax.kernels.tables.cycle_table import build_cycle_table
from regenjax.kernels.tables.erlang import erlang_table
from regenjax.kernels.tables.path_numpy import NumpyRunner
from regenjax.samplers import BalancedFailureBiasing, Crude, RateSwap, Twist, ZeroVarianceApprox

KERNELS = Path(rj.__file__).parent / "kernels"
CYCLES = 2**18
REPLICATION_CYCLES = 5000
FIRST_CYCLES = 8192
STEP_KERNEL = "step kernel"


class Row(NamedTuple):
    case: str
    against: str
    fast_seconds: float
    other_seconds: float


def code_lines(path):
    text = path.read_text("utf-8")
    prose = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            prose.update(range(node.lineno, node.end_lineno + 1))
    lines = [line.strip() for at, line in enumerate(text.splitlines(), 1) if at not in prose]
    return sum(1 for line in lines if line and not line.startswith("#"))


def compiled(function, *arguments):
    """A call with no arguments, which is traced and compiled now."""
    return functools.partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def outputs(model, sampler, key, cycles, tables):
    found = rj.simulate(model, sampler, key, cycles, tables=tables)
    return found.length, found.hit, found.log_weight


def simulation(model, sampler, cycles, tables):
    return compiled(lambda key: outputs(model, sampler, key, cycles, tables), jax.random.key(0))


def against_steps(case, model, sampler, cycles):
    on_table = simulation(model, sampler, cycles, tables=True)
    by_steps = simulation(model, sampler, cycles, tables=False)
    return Row(case, STEP_KERNEL, *best_times(on_table, by_steps, repeats=3))


def path_table(cycles):
    yield against_steps("HRMS 0.1, crude", hrms(0.1), Crude(), cycles)
    yield against_steps("HRMS 0.1, weighted", hrms(0.1), ZeroVarianceApprox(), cycles)
    yield against_steps("M/M/1 20, weighted", mm1(20), RateSwap(), cycles)


def partial_table(cycles):
    model = reference("hrms_12_types")["model"]
    yield against_steps("HRMS 12 types, crude", model, Crude(), cycles)
    yield against_steps("HRMS 12 types, weighted", model, ZeroVarianceApprox(), cycles)


def move_table(cycles):
    def chance(tables, rate, key):
        _, hit, log_weight = outputs(hrms(rate), BalancedFailureBiasing(0.5), key, cycles, tables)
        return jnp.mean(hit * jnp.exp(log_weight))

    cases = {"HRMS, a traced rate": chance, "HRMS, the gradient by a rate": jax.grad(chance, 1)}
    for case, function in cases.items():
        on_table = compiled(functools.partial(function, True), 0.1, jax.random.key(0))
        by_steps = compiled(functools.partial(function, False), 0.1, jax.random.key(0))
        yield Row(case, STEP_KERNEL, *best_times(on_table, by_steps, repeats=3))


def sum_up(cycles, **options):
    return [tally(cycles, misses=False, grid=Grid(3, 14), top=2.0**14, **options)]


def replications(case, model, sampler, cycles):
    """The tallies of a study's replications, which are what its estimators read."""
    survey = Survey.of(model)
    paths = compile_model(survey, sampler, "both")
    whole_cycles = build_cycle_table(survey, sampler, "both", paths.rows)
    tables = jax.device_put(Tables(whole_cycles, paths, erlang_table()))
    keys = jax.random.split(jax.random.key(0), cycles // REPLICATION_CYCLES)

    def drawn(tables, key):
        return draw_tallies(tables, key, REPLICATION_CYCLES, MAX_STEPS, "both", sum_up)

    def simulated(key, tables):
        options = {"holding": "both", "tables": tables}
        return sum_up(rj.simulate(model, sampler, key, REPLICATION_CYCLES, **options))

    whole, by_steps, by_paths = best_times(
        compiled(jax.vmap(drawn, (None, 0)), tables, keys),
        compiled(jax.vmap(functools.partial(simulated, tables=False)), keys),
        compiled(jax.vmap(functools.partial(simulated, tables=True)), keys),
        repeats=3,
    )
    yield Row(case, STEP_KERNEL, whole, by_steps)
    yield Row(case, "path table", whole, by_paths)


def cycle_table(cycles):
    yield from replications("HRMS 0.1, weighted, tallies", hrms(0.1), ZeroVarianceApprox(), cycles)
    yield from replications("M/M/1 20, crude, tallies", mm1(20), Crude(), cycles)


def first_batch(way):
    """A small run, with the listing, tracing and compiling that it needs."""
    model = hrms(0.1)
    sampler = ZeroVarianceApprox()
    key = jax.random.key(0)
    if way == "NumPy":
        runner = NumpyRunner(compile_model(Survey.of(model), sampler, "sampled"))
        return runner.run(stream_of(key, FIRST_CYCLES), FIRST_CYCLES, MAX_STEPS, "sampled")
    return rj.simulate(model, sampler, key, FIRST_CYCLES, tables=way != STEP_KERNEL)


def numpy_runner(_cycles):
    def in_a_new_process(way):
        return float(subprocess.check_output([sys.executable, __file__, "--first-batch", way]))

    in_numpy = in_a_new_process("NumPy")
    for way in (STEP_KERNEL, "path table"):
        yield Row("HRMS 0.1, weighted, first call", way, in_numpy, in_a_new_process(way))


class Vmapped(Lanewise):
    """Runs its function under plain `vmap`, with a JAX key in each lane."""

    calls = 0

    def __init__(self, function, *examples, **options):
        super().__init__(function, *examples, **options)
        self.function = function

    def __call__(self, position, stride, *arguments):
        Vmapped.calls += 1
        keys = key_from(Stream(position, stride, stride).bits(position))
        return jax.vmap(self.function, in_axes=-1, out_axes=-1)(keys, *arguments)


def against_vmap(case, model, sampler, cycles):
    """The whole step kernel, with only its way of running a step in many lanes changed."""
    in_lanes = simulation(model, sampler, cycles, tables=False)
    Vmapped.calls = 0
    with (
        mock.patch("regenjax.kernels.steps.dispatch.Lanewise", Vmapped),
        mock.patch.object(programs, "_kept", {}),
    ):
        under_vmap = simulation(model, sampler, cycles, tables=False)
    assert Vmapped.calls, "The step kernel no longer makes its programs in `dispatch`."
    return Row(case, "`vmap`", *best_times(in_lanes, under_vmap, repeats=3))


def lane_compiler(cycles):
    queue = rj.load("example:gg1")
    twelve = reference("hrms_12_types")["model"]
    weibull = rj.models.HRMS([5, 5, 5], 2, 0.01, repair_time=Weibull(1.5, 1.0))
    yield against_vmap("gg1, twisted", queue, Twist(queue.default_twist()), cycles // 4)
    yield against_vmap("Weibull HRMS, crude", weibull, Crude(), cycles)
    yield against_vmap("HRMS 12 types, crude", twelve, Crude(), cycles)
    yield against_vmap("HRMS 12 types, weighted", twelve, ZeroVarianceApprox(), cycles // 8)


PATHS = {
    "path table": (path_table, ["tables/path_[kt]*", "tables/paths", "tables/follow"]),
    "partial table": (partial_table, ["tables/partial_*", "tables/frequent_states"]),
    "move table": (move_table, ["tables/move_*", "tables/layout", "../analysis/outline"]),
    "cycle table": (cycle_table, ["tables/cycle_*", "tables/erlang"]),
    "NumPy runner": (numpy_runner, ["tables/path_numpy"]),
    "lane compiler": (lane_compiler, ["lanewise/*"]),
}
"""For each path, what gives its rows, and its files."""


def report(name, quick):
    rows_of, patterns = PATHS[name]
    lines = sum(code_lines(file) for each in patterns for file in KERNELS.glob(f"{each}.py"))
    for row in rows_of(CYCLES // 8 if quick else CYCLES):
        print_row(
            name,
            lines,
            row.case,
            f"{row.fast_seconds * 1e3:.1f}",
            row.against,
            f"{row.other_seconds * 1e3:.1f}",
            f"{row.other_seconds / row.fast_seconds:.1f}",
        )
        if quick:
            break


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="run the paths whose names hold one of these")
    parser.add_argument("--quick", action="store_true", help="one short row for each path")
    parser.add_argument("--first-batch", help=argparse.SUPPRESS)
    options = parser.parse_args()
    use_cores(1)  # before JAX starts its threads
    jax.config.update("jax_enable_x64", True)
    if options.first_batch:
        jax.config.update("jax_enable_compilation_cache", False)
        seconds, _ = timed(lambda: first_batch(options.first_batch))
        print(seconds)
        return
    wanted = [part.lower() for part in options.names or [""]]
    chosen = [name for name in PATHS if any(part in name.lower() for part in wanted)]
    if not chosen:
        parser.error("no path has such a name")
    print_setting()
    print_row("path", "lines", "case", "ms", "against", "its ms", "speed-up", header=True)
    for name in chosen:
        report(name, options.quick)


if __name__ == "__main__":
    main()
