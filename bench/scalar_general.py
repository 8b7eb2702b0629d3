"""Scalar Numba programs for general models. A step draws only the inputs that it uses."""

import math

import numpy as np
from scalar_draws import erlang, exponential, inlined, program, uniform

import regenjax as rj
from regenjax.distributions.untiltable import STRETCH


def _tilted(law, theta):
    """An Erlang law's shape, the mean of a phase under the tilt, and its cumulant."""
    return law.shape, 1 / float(law.rate - theta), -law.shape * math.log1p(-theta / law.rate)


def _tilt(sampler):
    return 0.0 if isinstance(sampler, rj.samplers.Crude) else float(sampler.parameters)


def gg1(model, sampler):
    """A queue with Erlang laws, crude or twisted."""
    theta, level = _tilt(sampler), model.level
    gap_shape, gap_scale, gap_cumulant = _tilted(model.interarrival, -theta)
    work_shape, work_scale, work_cumulant = _tilted(model.service, theta)

    @program
    def cycles(stream, length, hit, log_weight):
        steps = 0
        for i in range(len(length)):
            stream, gap = erlang(stream, gap_shape)
            stream, work = erlang(stream, work_shape)
            arrival, departure = gap * gap_scale, work * work_scale  # the times of the next ones
            customers, cumulants = 1, gap_cumulant + work_cumulant
            while True:
                steps += 1
                if arrival < departure:
                    customers += 1
                    if customers == level:
                        break
                    stream, gap = erlang(stream, gap_shape)
                    arrival += gap * gap_scale
                    cumulants += gap_cumulant
                else:
                    customers -= 1
                    if customers == 0:
                        break
                    stream, work = erlang(stream, work_shape)
                    departure += work * work_scale
                    cumulants += work_cumulant
            length[i], hit[i] = arrival, customers > 0
            log_weight[i] = cumulants + theta * (arrival - departure)
        return steps

    return cycles


def reservoir(model, sampler):
    """The manual's `Reservoir` with an Erlang inflow, crude or twisted."""
    theta, capacity = _tilt(sampler), float(model.capacity)
    shape, scale, cumulant = _tilted(model.inflow, theta)

    @program
    def cycles(stream, length, hit, log_weight):
        steps = 0
        for i in range(len(length)):
            level, days = 0.0, 0
            while True:
                stream, water = erlang(stream, shape)
                level, days = level + water * scale - 1, days + 1
                if level <= 0 or level > capacity:
                    break
            length[i], hit[i] = days, level > 0
            log_weight[i] = days * cumulant - theta * (level + days)
            steps += days
        return steps

    return cycles


def weibull_hrms(model, sampler):
    """An HRMS of equal types with Weibull repairs and no crews, crude or twisted."""
    (size,), types = set(model.components), len(model.components)
    system = types, size, size - model.min_up + 1, float(model.failure_rate)
    law = 1 / float(model.repair_time.shape), float(model.repair_time.scale)
    if isinstance(sampler, rj.samplers.Crude):
        return _crude_hrms(*system, *law)
    odds = (float(sampler.parameters[name]) for name in ("guided", "balanced", "long_repairs"))
    return _twisted_hrms(*system, *law, *odds)


@inlined
def _earliest(due, count):
    first = 0
    for place in range(1, count):
        if due[place] < due[first]:
            first = place
    return first


@inlined
def _working_type(failed, types, size, rank):
    """The type of the working component of this rank."""
    for kind in range(types - 1):
        rank -= size - failed[kind]
        if rank < 0:
            return kind
    return types - 1


def _crude_hrms(types, size, fatal, rate, power, scale):
    @program
    def cycles(stream, length, hit, log_weight):
        failed, steps = np.zeros(types, np.int64), 0
        due, kinds = np.empty(types * size), np.empty(types * size, np.int64)
        for i in range(len(length)):
            count, time, down = 0, 0.0, False
            while True:
                steps += 1
                working, first = types * size - count, _earliest(due, count)
                stream, wait = exponential(stream)
                time += wait / (working * rate)
                if count and time > due[first]:
                    time = due[first]
                    failed[kinds[first]] -= 1
                    count -= 1
                    if count == 0:
                        break
                    due[first], kinds[first] = due[count], kinds[count]
                else:
                    stream, u = uniform(stream)
                    kind = _working_type(failed, types, size, np.int64(u * working))
                    failed[kind] += 1
                    if failed[kind] == fatal:
                        down, failed[:] = True, 0
                        break
                    stream, hazard = exponential(stream)
                    due[count], kinds[count] = time + scale * hazard**power, kind
                    count += 1
            length[i], hit[i], log_weight[i] = time, down, 0.0
        return steps

    return cycles


def _twisted_hrms(types, size, fatal, rate, power, scale, guided, balanced, long):
    """`GeneralHRMS`'s sampler, where less than one failure comes in a mean repair time."""
    repair = 1 / (scale * math.gamma(1 + power))
    assert types * size * rate < repair

    @inlined
    def guess(failed, count):
        """The sum over types of the chance that only that type fails until the end."""
        value, total = 0.0, (types * size - count) * rate + count * repair
        for kind in range(types):
            above = below = 1.0
            for ahead in range(fatal - failed[kind]):
                above *= (size - failed[kind] - ahead) * rate
                below *= total + ahead * (repair - rate)
            value += above / below
        return min(value, 1.0)

    @inlined
    def lasting(slow, due, kinds, count, beyond, skipped):
        """The guess from the repairs that last beyond a time, but for one."""
        slow[:], many = 0, 0
        for place in range(count):
            if due[place] > beyond and place != skipped:
                slow[kinds[place]] += 1
                many += 1
        return guess(slow, many) if many else 0.0

    @program
    def cycles(stream, length, hit, log_weight):
        failed, slow, steps = np.zeros(types, np.int64), np.zeros(types, np.int64), 0
        due, kinds = np.empty(types * size), np.empty(types * size, np.int64)
        chances, odds = np.empty(types + 1), np.empty(types + 1)
        for i in range(len(length)):
            count, time, weight, down = 0, 0.0, 1.0, False
            while True:
                steps += 1
                working, first, last = types * size - count, _earliest(due, count), time
                for place in range(count):
                    last = max(last, due[place])
                failing = working * rate
                tries, after_failure, after_repair = failing * (last - time), 0.0, 0.0
                if tries > 1:
                    beyond = time + 1 / failing
                    after_failure = tries * lasting(slow, due, kinds, count, beyond, -1)
                    after_repair = lasting(slow, due, kinds, count, beyond, first)
                    after_repair *= failing * (last - due[first])
                fails = -math.expm1(-failing * (due[first] - time)) if count else 1.0

                mass = 0.0
                for kind in range(types):
                    chances[kind] = fails * (size - failed[kind]) / working
                    failed[kind] += 1
                    odds[kind] = chances[kind] * min(guess(failed, count + 1) + after_failure, 1.0)
                    failed[kind] -= 1
                    mass += odds[kind]
                chances[types], odds[types] = 1 - fails, 0.0
                if count > 1:
                    failed[kinds[first]] -= 1
                    odds[types] = (1 - fails) * min(guess(failed, count - 1) + after_repair, 1.0)
                    failed[kinds[first]] += 1
                    mass += odds[types]

                defence = balanced / max(tries, 1.0)
                total, even = 1 + guided + defence, defence / 2 if count else defence
                stream, u = uniform(stream)
                u, move, share = u * total, 0, 0.0
                for move in range(types + (count > 0)):
                    share = chances[move] + guided / mass * odds[move]
                    share += even / types if move < types else even
                    u -= share
                    if u < 0:
                        break
                weight *= chances[move] * total / share

                if move == types:
                    time = due[first]
                    failed[kinds[first]] -= 1
                    count -= 1
                    if count == 0:
                        break
                    due[first], kinds[first] = due[count], kinds[count]
                else:
                    stream, u = uniform(stream)
                    time -= np.log(1 - u * fails) / failing
                    failed[move] += 1
                    if failed[move] == fatal:
                        down, failed[:] = True, 0
                        break
                    stream, hazard = exponential(stream)
                    stream, u = uniform(stream)
                    hazard *= 1.0 if u * (1 + long) < 1 else STRETCH
                    weight *= (1 + long) / (1 + long / STRETCH * np.exp(hazard * (1 - 1 / STRETCH)))
                    due[count], kinds[count] = time + scale * hazard**power, move
                    count += 1
            length[i], hit[i], log_weight[i] = time, down, np.log(weight)
        return steps

    return cycles
