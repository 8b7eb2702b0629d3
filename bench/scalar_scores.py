"""Scalar Numba programs for a sampler's relative variance, and its slope by the score function."""

import math

import numpy as np
from scalar_draws import erlang, inlined, program, uniform


@inlined
def _moments(count, first, second, scored):
    """From the sums of w, w * w and w * w * score over hits."""
    p = first / count
    return second / count / p**2 - 1, -scored / count / p**2


def balanced_hrms(model):
    """`BalancedFailureBiasing` on an HRMS of equal types, as a function of the bias."""
    (size,), types = set(model.components), len(model.components)
    fatal, rates = size - model.min_up + 1, np.broadcast_to(model.failure_rate, types).copy()
    repair, all_up = float(model.repair_rate), size * rates.sum()

    @program
    def variance(stream, count, bias):
        first = second = scored = 0.0
        failed = np.zeros(types, np.int64)
        for _ in range(count):
            failed[:] = 0
            down, failing, weight, score = 0, all_up, 1.0, 0.0
            while True:
                stream, u = uniform(stream)
                total, share = failing + down * repair, bias if down else 1.0
                if u < share:
                    kind = int(u / share * types)
                    weight *= (size - failed[kind]) * rates[kind] * types / (total * share)
                    score += 1 / bias if down else 0.0
                    failed[kind] += 1
                    down, failing = down + 1, failing - rates[kind]
                    if failed[kind] == fatal:
                        first, second = first + weight, second + weight * weight
                        scored += weight * weight * score
                        break
                else:
                    rank, kind = int((u - bias) / (1 - bias) * down), 0
                    while rank >= failed[kind] and kind < types - 1:
                        rank, kind = rank - failed[kind], kind + 1
                    weight *= down * repair / (total * (1 - bias))
                    score -= 1 / (1 - bias)
                    failed[kind] -= 1
                    down, failing = down - 1, failing + rates[kind]
                    if down == 0:
                        break
        return _moments(count, first, second, scored)

    return variance


def twisted_gg1(model):
    """A queue with Erlang laws, as a function of the tilt. A path's score needs only its sums."""
    gap_shape, gap_rate = model.interarrival.shape, float(model.interarrival.rate)
    work_shape, work_rate, level = model.service.shape, float(model.service.rate), model.level

    @program
    def variance(stream, count, theta):
        gap_scale, work_scale = 1 / (gap_rate + theta), 1 / (work_rate - theta)
        gap_cumulant = -gap_shape * math.log1p(theta / gap_rate)
        work_cumulant = -work_shape * math.log1p(-theta / work_rate)
        first = second = scored = 0.0
        for _ in range(count):
            stream, gap = erlang(stream, gap_shape)
            stream, work = erlang(stream, work_shape)
            lag, customers, gaps, works = gap * gap_scale - work * work_scale, 1, 1, 1
            while True:
                customers += 1 if lag < 0 else -1
                if customers == 0 or customers == level:
                    break
                if lag < 0:
                    stream, gap = erlang(stream, gap_shape)
                    lag, gaps = lag + gap * gap_scale, gaps + 1
                else:
                    stream, work = erlang(stream, work_shape)
                    lag, works = lag - work * work_scale, works + 1
            if customers:
                weight = math.exp(gaps * gap_cumulant + works * work_cumulant + theta * lag)
                score = gaps * gap_shape * gap_scale - works * work_shape * work_scale - lag
                first, second = first + weight, second + weight * weight
                scored += weight * weight * score
        return _moments(count, first, second, scored)

    return variance
