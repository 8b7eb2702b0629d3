"""Two yardsticks for the kernel, on one core: a SimPy model of the queue, and its random bits alone."""

import random

import jax
import jax.numpy as jnp
import simpy
from common import best_times, mm1, print_row, print_setting, use_cores

import regenjax as rj
from regenjax.kernels.stream import open_stream
from regenjax.kernels.tables.path_table import SLOTS

CYCLES, SIMPY_CYCLES = 2**18, 5000


def with_simpy():
    """The lengths of busy cycles of the M/M/1 queue at load 0.5."""
    world, draw, lengths = simpy.Environment(), random.Random(0).expovariate, []
    server, finished = simpy.Resource(world), world.event()

    def customer():
        with server.request() as turn:
            yield turn
            yield world.timeout(draw(1.0))
            if not server.queue:
                lengths.append(world.now)
                if len(lengths) == SIMPY_CYCLES:
                    finished.succeed()

    def arrivals():
        while True:
            yield world.timeout(draw(0.5))
            world.process(customer())

    world.process(arrivals())
    world.run(finished)


def main():
    use_cores(1)
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print_row(
        "holding times",
        "ns a crude cycle",
        "SimPy's time over it",
        "over that of one draw's bits",
        header=True,
    )
    for holding, words in (("expected", 1), ("sampled", 1 + SLOTS)):

        @jax.jit
        def kernel(key, holding=holding):
            cycles = rj.simulate(mm1(20), rj.samplers.Crude(), key, CYCLES, holding=holding)
            return cycles.length, cycles.hit

        @jax.jit
        def bits(key, words=words):
            stream = open_stream(key, CYCLES)
            return sum(stream.bits(stream.position(jnp.arange(CYCLES), 0), k) for k in range(words))

        key = jax.random.key(0)
        ours, floor, theirs = best_times(lambda: kernel(key), lambda: bits(key), with_simpy)  # noqa: B023
        print_row(
            holding,
            f"{ours / CYCLES * 1e9:.1f}",
            f"{theirs / SIMPY_CYCLES / ours * CYCLES:.0f}",
            f"{ours / floor:.1f}",
        )


if __name__ == "__main__":
    main()
