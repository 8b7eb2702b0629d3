"""`rj.simulate` against a scalar Numba loop: the same sampler, the same three outputs, one core.

Both fill the same arrays again and again, so neither is timed on the system's page faults.
"""

import jax
import numba_baseline as baseline
import numpy as np
from common import best_times, hrms, mm1, print_row, print_setting, timed, use_cores

import regenjax as rj

CYCLES, BATCHES = 2**18, 12
CASES = [
    ("HRMS 0.1, crude", hrms(0.1), rj.samplers.Crude()),
    ("HRMS 0.1, weighted", hrms(0.1), rj.samplers.ZeroVarianceApprox()),
    ("M/M/1 20, crude", mm1(20), rj.samplers.Crude()),
    ("M/M/1 20, weighted", mm1(20), rj.samplers.RateSwap()),
]


def compare(model, sampler, holding):
    def batch(key):
        cycles = rj.simulate(model, sampler, key, CYCLES, holding=holding)
        return cycles.length, cycles.hit, cycles.log_weight

    @jax.jit
    def ours(key):
        empty = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(batch, key))
        return jax.lax.fori_loop(0, BATCHES, lambda i, _: batch(jax.random.fold_in(key, i)), empty)

    def numba_batches():
        for i in range(BATCHES):
            baseline.cycles(table, np.uint64(i << 40), holding == "sampled", *theirs)

    table, key = baseline.one_step_table(model, sampler), jax.random.key(0)
    theirs = np.empty(CYCLES), np.empty(CYCLES, bool), np.empty(CYCLES)
    first, (length, _, _) = timed(lambda: ours(key))
    kernel, numba = (t / BATCHES for t in best_times(lambda: ours(key), numba_batches, repeats=4))
    gap = (length.mean() - theirs[0].mean()) / np.sqrt(2 * length.var() / CYCLES)
    return (
        f"{kernel / CYCLES * 1e9:.1f}",
        f"{numba / CYCLES * 1e9:.1f}",
        f"{numba / kernel:.1f}",
        f"{first:.1f}",
        f"{gap:+.1f}",
    )


def main():
    use_cores(1)  # before JAX starts its threads
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print_row(
        "cycles",
        "holding times",
        "regenjax, ns a cycle",
        "Numba, ns",
        "speed-up",
        "first call, s",
        "gap in mean length, std. errors",
        header=True,
    )
    for holding in ("expected", "sampled"):
        for name, model, sampler in CASES:
            print_row(name, holding, *compare(model, sampler, holding))


if __name__ == "__main__":
    main()
