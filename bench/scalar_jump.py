"""Scalar Numba programs for jump models that cannot be listed.

They go state by state, with no table of states. Total rates are kept up to date and not summed
afresh, and the failed components are kept in a list, so a move of rate 0 costs nothing.
"""

import numpy as np
from scalar_draws import exponential, inlined, program, uniform

import regenjax as rj


def hrms(model, sampler):
    """An HRMS of equal types but for their failure rates, crude or under `ZeroVarianceApprox`."""
    (size,), types = set(model.components), len(model.components)
    rates = np.broadcast_to(model.failure_rate, types).astype(float)
    make = _crude_hrms if isinstance(sampler, rj.samplers.Crude) else _guided_hrms
    return make(types, size, size - model.min_up + 1, rates, float(model.repair_rate))


def _crude_hrms(types, size, fatal, rates, repair):
    at_home = size * rates.sum()

    @program
    def cycles(stream, length, hit, log_weight):
        failed, broken = np.zeros(types, np.int64), np.empty(types * size, np.uint64)
        failing, steps = size * rates, 0
        for i in range(len(length)):
            count, any_failing, time, down = 0, at_home, 0.0, False
            while True:
                steps += 1
                total = any_failing + count * repair
                stream, wait = exponential(stream)
                time += wait / total
                stream, u = uniform(stream)
                u *= total
                if u < count * repair:
                    place = np.uint64(u / repair)
                    kind = broken[place]
                    count -= 1
                    broken[place] = broken[count]
                    failed[kind] -= 1
                    failing[kind] = (size - failed[kind]) * rates[kind]
                    any_failing += rates[kind]
                    if count == 0:
                        break
                else:
                    kind = _search(failing, types, u - count * repair)
                    broken[count] = kind
                    count += 1
                    failed[kind] += 1
                    failing[kind] = (size - failed[kind]) * rates[kind]
                    any_failing -= rates[kind]
                    if failed[kind] == fatal:
                        down = True
                        break
            for place in range(count):
                kind = broken[place]
                failed[kind], failing[kind] = 0, size * rates[kind]
            length[i], hit[i], log_weight[i] = time, down, 0.0
        return steps

    return cycles


@inlined
def _search(odds, count, u):
    """The first of `count` moves at which the running sum of their odds passes u."""
    for move in range(count - 1):
        u -= odds[move]
        if u < 0:
            return np.uint64(move)
    return np.uint64(count - 1)


def _paths(size, fatal, rates, repair):
    """For each type and number failed, the chance that only that type fails until the end.

    It is a number over a polynomial in the total rate. The number comes last, after the
    polynomial's coefficients from the highest power down.
    """
    paths = np.zeros((len(rates), fatal, fatal + 2))
    for kind, rate in enumerate(rates):
        for failed in range(fatal):
            ahead = np.arange(fatal - failed)
            paths[kind, failed, failed:-1] = np.poly(-ahead * (repair - rate))
            paths[kind, failed, -1] = np.prod((size - failed - ahead) * rate)
    return paths


def _guided_hrms(types, size, fatal, rates, repair):
    """A guess costs one division a type, in a loop that LLVM vectorises, and no log or exp."""
    at_home, paths = size * rates.sum(), _paths(size, fatal, rates, repair)

    @inlined
    def path(terms, total):
        below = terms[0]
        for power in range(1, fatal + 1):
            below = below * total + terms[power]
        return terms[fatal + 1] / below

    @inlined
    def guess(present, bound, kind, before, after, total):
        """Of the state in which one type's number failed has changed."""
        value = 0.0
        for other in range(bound):
            below = present[other]
            for power in range(1, fatal + 1):
                below = below * total + present[power * types + other]
            value += present[(fatal + 1) * types + other] / below
        return value - path(paths[kind, before], total) + path(paths[kind, after], total)

    @inlined
    def put(present, failed, kind, number):
        failed[kind] = number
        for term in range(fatal + 2):
            present[term * types + kind] = paths[kind, number, term]

    @program
    def cycles(stream, length, hit, log_weight):
        failed, present = np.zeros(types, np.int64), np.empty((fatal + 2) * types)
        odds, values = np.empty(2 * types), np.empty(2 * types)
        hurt, steps = np.empty(types, np.int64), 0  # the types with a failed component
        # This is `types`, hidden from LLVM, which would unroll a short loop and not vectorise it.
        bound = min(types, types * length.strides[0])
        for kind in range(types):
            put(present, failed, kind, 0)
        for i in range(len(length)):
            count, kinds, total, time, weight = 0, 0, at_home, 0.0, 1.0
            while True:
                steps += 1
                stream, wait = exponential(stream)
                time += wait / total
                mass = 0.0
                for kind in range(types):
                    now, value = failed[kind], 1.0
                    if now + 1 < fatal:
                        value = guess(
                            present, bound, kind, now, now + 1, total + repair - rates[kind]
                        )
                    values[kind], odds[kind] = value, value * (size - now) * rates[kind]
                    mass += odds[kind]
                repairs = kinds if count > 1 else 0  # the sampler never returns home
                for place in range(repairs):
                    kind = hurt[place]
                    now = failed[kind]
                    value = guess(present, bound, kind, now, now - 1, total - repair + rates[kind])
                    values[types + place], odds[types + place] = value, value * now * repair
                    mass += odds[types + place]
                stream, u = uniform(stream)
                move = np.int64(_search(odds, types + repairs, u * mass))
                weight *= mass / (total * values[move])
                if move < types:
                    if failed[move] + 1 == fatal:
                        break
                    if failed[move] == 0:
                        hurt[kinds] = move
                        kinds += 1
                    put(present, failed, move, failed[move] + 1)
                    count, total = count + 1, total + repair - rates[move]
                else:
                    kind = hurt[move - types]
                    put(present, failed, kind, failed[kind] - 1)
                    count, total = count - 1, total - repair + rates[kind]
                    if failed[kind] == 0:
                        kinds -= 1
                        hurt[move - types] = hurt[kinds]
            for place in range(kinds):
                put(present, failed, hurt[place], 0)
            length[i], hit[i], log_weight[i] = time, True, np.log(weight)
        return steps

    return cycles


def triples(model, sampler):
    """`Triples`, crude. Its components are alike, so one is picked with no search."""
    calm, stormy = float(model.rate), float(model.rate * model.factor)
    begin, end = float(model.begin), float(model.end)

    @program
    def cycles(stream, length, hit, log_weight):
        failed, steps = np.zeros(24, np.int64), 0
        triple = (np.arange(72) // 3).astype(np.uint64)  # of each component, the failed ones first
        for i in range(len(length)):
            count, odd, time, down = 0, False, 0.0, False
            while True:
                steps += 1
                rate = stormy if odd else calm
                failing = (72 - count) * rate
                total = count + failing + (end if odd else begin)
                stream, wait = exponential(stream)
                time += wait / total
                stream, u = uniform(stream)
                u *= total
                if u < count:
                    place = np.uint64(u)
                    count -= 1
                    triple[place], triple[count] = triple[count], triple[place]
                    failed[triple[count]] -= 1
                elif u < count + failing:
                    place = np.uint64(min(count + np.int64((u - count) / rate), 71))
                    triple[place], triple[count] = triple[count], triple[place]
                    failed[triple[count]] += 1
                    down = failed[triple[count]] == 3
                    count += 1
                else:
                    odd = not odd
                if down or (count == 0 and not odd):
                    break
            if down:
                failed[:] = 0
            length[i], hit[i], log_weight[i] = time, down, 0.0
        return steps

    return cycles
