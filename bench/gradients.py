"""The value and gradient of `rj.relative_variance`, against a score-function loop in Numba, on one core."""

import jax
import numpy as np
import scalar_scores
from common import best_times, gap, hrms, print_row, print_setting, reference, timed, use_cores

import regenjax as rj
from regenjax.samplers import BalancedFailureBiasing, Twist

CYCLES, SEEDS = 100_000, 20


def compare(name, model, family, value, baseline):
    def variance(value, key):
        return rj.relative_variance(model, family(value), key, CYCLES)

    ours, program = jax.jit(jax.value_and_grad(variance)), baseline(model)
    keys = list(jax.random.split(jax.random.key(0), SEEDS))
    streams = np.random.default_rng(0).integers(2**63, size=SEEDS).astype(np.uint64)
    first, _ = timed(lambda: ours(value, keys[0]))
    runs = (
        lambda: np.array([ours(value, key) for key in keys]),
        lambda: np.array([program(stream, CYCLES, value) for stream in streams]),
    )
    regenjax, numba = (t / SEEDS / CYCLES * 1e9 for t in best_times(*runs, repeats=2))
    gaps = map(gap, *(run().T for run in runs))
    print_row(
        name, f"{regenjax:.0f}", f"{numba:.0f}", f"{numba / regenjax:.2f}", f"{first:.1f}", *gaps
    )


def main():
    use_cores(1)
    jax.config.update("jax_enable_x64", True)
    print_setting()
    names = "regenjax, ns a cycle", "Numba, ns", "speed-up", "first call, s"
    print_row("model", *names, "gap in value, std. errors", "gap in slope", header=True)
    queue, twelve = rj.load("example:gg1"), reference("hrms_12_types")["model"]
    compare("HRMS 0.01", hrms(0.01), BalancedFailureBiasing, 0.5, scalar_scores.balanced_hrms)
    compare("gg1", queue, Twist, queue.default_twist(), scalar_scores.twisted_gg1)
    compare("HRMS 12 types", twelve, BalancedFailureBiasing, 0.5, scalar_scores.balanced_hrms)


if __name__ == "__main__":
    main()
