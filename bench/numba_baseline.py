"""The baseline: scalar Numba loops over a one-step alias table.

It is written for speed. It uses the kernel's generator, inlined; one draw and no search for a
step; and no bounds checks.
"""

import math

import numba
import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.samplers.base import listed_log_proposal

U = np.uint64
MISS, HIT = -1, -2


def one_step_table(model, sampler):
    """(threshold, alias, next state, log weight, mean holding time), by Vose's method."""
    listing = Survey.of(model).listing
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


@numba.njit(fastmath=True, error_model="numpy")
def gamma_cdf(shape, x):
    term = total = 1.0
    order = shape
    while term > 1e-16 * total:
        order += 1
        term *= x / order
        total += term
    return total * np.exp(shape * np.log(x) - x - math.lgamma(shape + 1))


@numba.njit(fastmath=True, error_model="numpy")
def four_cdfs(crude, weighted, times, out):
    """The 2020 paper's estimators 1 to 4 at sorted times, with one pass over each sample."""
    length, hit, _ = crude
    first = second = miss1 = miss2 = miss3 = 0.0
    for i in range(len(length)):
        x, missed = length[i], length[i] * (not hit[i])
        first, second = first + x, second + x * x
        miss1, miss2, miss3 = miss1 + missed, miss2 + missed * x, miss3 + missed * x * x
    n = len(length)
    length, hit, weight = weighted
    for i in range(len(length)):
        weight[i] = np.exp(weight[i]) if hit[i] else 0.0
    total = weight.sum()
    p = total / len(length)
    mean = first / n / p
    shape = 1 / ((second / n + 2 * miss1 / n * mean) / p / mean**2 - 1)
    a = miss1 / n / (1 - p)
    b, c = miss2 / n / (1 - p) / a**2, miss3 / n / (1 - p) / a**3
    rates = (p * n / miss1, (p + (1 - b / 2) * p**2 + (3 * b * b - 6 * b + 6 - c) / 6 * p**3) / a)
    factors = (
        1.0,
        (1 - p) * np.exp((1 - b / 2) * p + (12 - 12 * b + 15 * b * b - 8 * c) / 24 * p * p),
    )

    # exp(-rate (t - A)) factorises, so each hit needs one exp a method, whatever the times.
    sums = np.zeros((len(times) + 1, 3))
    for i in range(len(length)):
        if hit[i]:
            k = 0 if length[i] <= times[0] else np.searchsorted(times, length[i])
            sums[k, 0] += weight[i] * np.exp(rates[0] * length[i])
            sums[k, 1] += weight[i] * np.exp(rates[1] * length[i])
            sums[k, 2] += weight[i]
    for k, t in enumerate(times):
        out[0, k], out[3, k] = -np.expm1(-t / mean), gamma_cdf(shape, shape * t / mean)
        for j in range(2):
            survival = 1 + (np.exp(-rates[j] * t) * sums[k, j] - sums[k, 2]) / total
            out[1 + j, k] = 1 - factors[j] * survival
        sums[k + 1] += sums[k]


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def study(crude_table, weighted_table, counts, times, replications):
    """Each replication's four cdfs; or, with no times, its mean from expected holding times."""
    sampled = len(times) > 0
    out = np.empty((replications, 4, max(len(times), 1)))
    for block in numba.prange(64):
        crude = np.empty(counts[0]), np.empty(counts[0], np.bool_), np.empty(counts[0])
        weighted = np.empty(counts[1]), np.empty(counts[1], np.bool_), np.empty(counts[1])
        for j in range(block, replications, 64):
            stream = cycles(crude_table, splitmix(U(j))[1], sampled, *crude)
            cycles(weighted_table, stream, sampled, *weighted)
            if sampled:
                four_cdfs(crude, weighted, times, out[j])
            else:
                total = 0.0
                for i in range(counts[1]):
                    total += np.exp(weighted[2][i]) if weighted[1][i] else 0.0
                out[j] = crude[0].mean() * counts[1] / total
    return out
