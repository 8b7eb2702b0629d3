"""Large models: an estimate at 200 types, the tuned sampler, gradients, and a step's cost by size.

    python bench/large.py [--quick] [estimate] [tuned] [gradients] [growth]

The estimate runs in a process of its own, on every core. The rest is warm, on one core.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import scalar_jump
from common import best_times, hrms, print_row, print_setting, reference, timed, use_cores
from scalar_draws import empty_cycles
from steps import hit_weights, simulation

import regenjax as rj
from regenjax.samplers import BalancedFailureBiasing, Crude, Learned, Twist, ZeroVarianceApprox


def estimate(quick):
    script = Path(__file__).with_name("wide_estimate.py")
    subprocess.run([sys.executable, script, "3" if quick else "200"], check=True)


def tuned(quick):
    model, count = reference("hrms_20_types")["model"], 2**8 if quick else 2**16
    seconds, tuning = timed(lambda: rj.tune(model, steps=2 if quick else None))
    ours, theirs = simulation(model, tuning.sampler, count), empty_cycles(count)
    program = scalar_jump.hrms(model, ZeroVarianceApprox())
    times = best_times(ours, lambda: program(np.uint64(0), *theirs), repeats=3)
    print_row(
        "HRMS, 20 types", "tuning, s", "µs a cycle", "speed-up", "relative variance", header=True
    )
    rows = [("tuned", f"{seconds:.0f}", ours()), ("Numba, `ZeroVarianceApprox`", "", theirs)]
    for (name, tuning_time, cycles), time in zip(rows, times, strict=True):
        weights = hit_weights(cycles)
        cost, variance = time / count * 1e6, weights.var() / weights.mean() ** 2
        print_row(name, tuning_time, f"{cost:.2f}", f"{times[1] / time:.2f}", f"{variance:.2g}")


def gradient_times(model, sampler, count):
    """The sampler is an argument of both, since a gradient needs it to be."""

    @jax.jit
    def simulate(sampler, key):
        cycles = rj.simulate(model, sampler, key, count, tables=False)
        return cycles.length, cycles.hit, cycles.log_weight

    both = jax.jit(jax.value_and_grad(lambda s, key: rj.relative_variance(model, s, key, count)))
    given = jax.device_put(sampler), jax.random.key(0)
    return best_times(lambda: simulate(*given), lambda: both(*given), repeats=3)


def gradients(quick):
    twelve, queue = reference("hrms_12_types")["model"], rj.load("example:gg1")
    count = 2**7 if quick else 2**14
    print_row(
        "`rj.relative_variance`",
        "simulation, µs a cycle",
        "value and gradient, µs",
        "in simulations",
        header=True,
    )
    for name, model, sampler in [
        ("HRMS 12 types, `Learned`", twelve, Learned.over(twelve)),
        ("HRMS 3 types, `BalancedFailureBiasing`", hrms(0.01), BalancedFailureBiasing(0.8)),
        ("gg1, `Twist`", queue, Twist(queue.default_twist())),
    ]:
        plain, both = (t / count * 1e6 for t in gradient_times(model, sampler, count))
        print_row(name, f"{plain:.2f}", f"{both:.2f}", f"{both / plain:.1f}")


def step_costs(model, sampler, count):
    """The ns of a step with tables, without them, and in Numba, which also counts the steps."""
    program, theirs = scalar_jump.hrms(model, sampler), empty_cycles(count)
    runs = [simulation(model, sampler, count, tables=tables) for tables in (True, False)]
    runs.append(lambda: program(np.uint64(0), *theirs))
    steps = runs[-1]()
    return [f"{time / steps * 1e9:.0f}" for time in best_times(*runs, repeats=2)]


def growth(quick):
    print_row(
        "types of five",
        *("crude, ns a step", "with `tables=False`", "Numba"),
        *("`ZeroVarianceApprox`, ns a step", "with `tables=False`", "Numba"),
        header=True,
    )
    for types in (10,) if quick else (10, 20, 50, 100, 200):
        # Every size has the same total rate of failures, and so cycles of as many steps.
        model = rj.models.HRMS([5] * types, 2, np.linspace(0.04, 0.12, types) / types)
        crude, guided = (2**8, 2**8) if quick else (2**18, 2**20 // types)
        costs = step_costs(model, Crude(), crude) + step_costs(model, ZeroVarianceApprox(), guided)
        print_row(types, *costs)


def main():
    warm = {table.__name__: table for table in (tuned, gradients, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help="which to print (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    wanted = options.tables or ["estimate", *warm]
    if unknown := set(wanted) - {"estimate", *warm}:
        parser.error(f"no such table: {', '.join(unknown)}")
    if "estimate" in wanted:  # first: a child inherits its parent's cores and peak memory
        estimate(options.quick)
        print()
    use_cores(1)  # before JAX starts its threads
    jax.config.update("jax_enable_x64", True)
    for index, name in enumerate(name for name in warm if name in wanted):
        print() if index else print_setting()
        warm[name](options.quick)


if __name__ == "__main__":
    main()
