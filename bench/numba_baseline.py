"""The baseline: scalar Numba loops over a one-step alias table.

It is written for speed. It uses the kernel's generator, inlined; one draw and no search for a
step; and no bounds checks.
"""

import numba
import numpy as np

from regenjax.models.listing import list_states
from regenjax.samplers.base import listed_log_proposal

U = np.uint64
MISS, HIT = -1, -2


def one_step_table(model, sampler):
    """(threshold, alias, next state, log weight, mean holding time), by Vose's method."""
    listing = list_states(model)
    log_proposal = listed_log_proposal(model, sampler, listing)
    width = int(listing.slot.max()) + 1
    at = (listing.source, listing.slot)
    mass, log_weight = np.zeros((2, listing.size, width))
    dest = np.zeros((listing.size, width), np.int32)
    mass[at] = width * np.exp(log_proposal)
    log_weight[at] = np.where(mass[at] > 0, np.log(listing.probability) - log_proposal, 0)
    dest[at] = np.select(
        [listing.dest == listing.size, listing.dest == 0], [HIT, MISS], listing.dest
    )
    alias = np.tile(np.arange(width, dtype=np.int32), (listing.size, 1))
    for row, other in zip(mass, alias, strict=True):
        light, heavy = list(np.flatnonzero(row < 1)), list(np.flatnonzero(row >= 1))
        while light and heavy:
            cell = light.pop()
            other[cell] = heavy[-1]
            row[heavy[-1]] -= 1 - row[cell]
            if row[heavy[-1]] < 1:
                light.append(heavy.pop())
    threshold = (np.clip(mass, 0, 1) * 2.0**53).astype(np.uint64)
    return threshold, alias, dest, log_weight, 1 / listing.exit_rate


@numba.njit(inline="always")
def splitmix(state):
    state += U(0x9E3779B97F4A7C15)
    z = (state ^ (state >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return state, z ^ (z >> U(31))


@numba.njit(fastmath=True, error_model="numpy", nogil=True)
def cycles(table, stream, sampled, length, hit, log_weight):
    """Fill the three arrays with cycles, and return the generator's state."""
    threshold, alias, dest, step_weight, mean = table
    width = U(dest.shape[1])
    for i in range(len(length)):
        state, time, weight = 0, 0.0, 0.0
        while state >= 0:
            x = U(state)
            if sampled:
                stream, bits = splitmix(stream)
                time -= mean[x] * np.log((np.int64(bits >> U(11)) + 0.5) * 2.0**-53)
            else:
                time += mean[x]
            stream, bits = splitmix(stream)
            scaled = (bits >> U(11)) * width
            cell = scaled >> U(53)
            other = U(alias[x, cell])
            move = cell if (scaled & U(2**53 - 1)) < threshold[x, cell] else other
            weight += step_weight[x, move]
            state = dest[x, move]
        length[i], hit[i], log_weight[i] = time, state == HIT, weight
    return stream
