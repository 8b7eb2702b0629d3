"""A repairable system written out plainly, to check HRMS against. It shares no code with it."""

import dataclasses
import random
from collections.abc import Callable

import numpy as np


@dataclasses.dataclass
class Workshop:
    """A state is a tuple of jobs in the order of failure, each a pair (type, progress)."""

    components: list
    failure_rate: list
    is_down: Callable
    crews: list
    spares: list
    spare_failure_rate: list
    spread: list

    def working(self, jobs):
        return [n - [kind for kind, _ in jobs].count(t) for t, n in enumerate(self.components)]

    def failures(self, jobs):
        """The types that each failure would take, and its rate."""
        up = self.working(jobs)
        for t, count in enumerate(up):
            idle = max(self.spares[t] - (self.components[t] - count), 0)
            rate = (count - idle) * self.failure_rate[t] + idle * self.spare_failure_rate[t]
            ways = [(r["takes"], r["probability"]) for r in self.spread if r["source"] == t]
            for takes, chance in [*ways, ([], 1 - sum(chance for _, chance in ways))]:
                lost = [u for u, n in enumerate(up) for _ in range(min([t, *takes].count(u), n))]
                if rate * chance:
                    yield lost, rate * chance

    def speeds(self, jobs):
        speeds = [1.0] * len(jobs)
        for crew in self.crews:
            line = [at for at, (kind, _) in enumerate(jobs) if kind in crew["types"]]
            if crew["policy"] == "priority":
                line.sort(key=lambda at: crew["types"].index(jobs[at][0]))
            for place, at in enumerate(line):
                shared = crew["policy"] == "shared"
                speeds[at] = min(crew["size"] / len(line), 1) if shared else place < crew["size"]
        return speeds

    def exact(self, phase_rate, phases=1):
        """With Erlang repairs: p, E[cycle length; hit], and the mean time until it is down."""
        states, moves = [()], []
        for source, jobs in enumerate(states):
            ends = [
                (jobs + tuple((t, 0) for t in lost), rate) for lost, rate in self.failures(jobs)
            ]
            for at, ((kind, done), speed) in enumerate(zip(jobs, self.speeds(jobs), strict=True)):
                rest = ((kind, done + 1),) * (done + 1 < phases)
                ends += [(jobs[:at] + rest + jobs[at + 1 :], speed * phase_rate[kind])] * (
                    speed > 0
                )
            for end, rate in ends:
                down = self.is_down(self.working(end))
                if not down and end not in states:
                    states.append(end)
                moves.append((source, None if down else states.index(end), rate))
        matrix, fatal = np.zeros((len(states),) * 2), np.zeros(len(states))
        for source, end, rate in moves:
            matrix[source, source] += rate
            if end is None:
                fatal[source] += rate
            elif end:
                matrix[source, end] -= rate
        hitting, lasting = np.linalg.solve(matrix, np.stack([fatal, np.ones(len(states))], 1)).T
        return hitting[0], np.linalg.solve(matrix, hitting)[0], lasting[0] / hitting[0]

    def cycle(self, repair_time):
        """Simulate one cycle with the `random` module. Give whether it hit, and its length."""
        jobs, clock = (), 0.0
        while True:
            speeds = self.speeds(jobs)
            events = [(random.expovariate(rate), lost) for lost, rate in self.failures(jobs)]
            events += [(jobs[at][1] / speed, at) for at, speed in enumerate(speeds) if speed]
            wait, event = min(events, key=lambda pair: pair[0])
            clock += wait
            jobs = [(t, left - wait * speed) for (t, left), speed in zip(jobs, speeds, strict=True)]
            if isinstance(event, int):
                del jobs[event]
            else:
                jobs += [(kind, repair_time[kind]()) for kind in event]
            if not jobs or self.is_down(self.working(jobs)):
                return bool(jobs), clock
