"""Dealing jobs out to lanes.

Lanes come in teams. A team has a fixed share of the jobs and runs them all to their ends, since
keeping the first n to finish would favour short ones. A lane that is free takes its team's next
job, so few stand idle. Lanes are laid out member by member, so that all the teams deal at once.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.batching import any_lane
from regenjax.kernels.lanes import lane_count, stored

TEAM = 8
"""The lanes in a team. Dealing takes one operation for each, so it is small. It is a judgement."""
ALL = 2**30 - 1
"""A lane that takes this many jobs leaves its team none."""


def team_count(jobs: int, work: int) -> int:
    """Return how many teams should run these jobs, if a step takes this much `work`.

    A CPU gets enough lanes to share the cost of starting each loop, and few enough for its cache.
    """
    if work < 5000:
        most_lanes = 512
    elif work < 50_000:
        most_lanes = 128
    else:
        most_lanes = 32
    return math.ceil(lane_count(jobs, per_lane=32, most=most_lanes) / TEAM)


class Teams:
    """Team t has the jobs from `firsts[t]` up to `ends[t]`. A lane with none has the job `idle`."""

    def __init__(self, firsts: Array, ends: Array, idle: int) -> None:
        self.firsts = firsts.astype(np.int32)
        self.ends = ends.astype(np.int32)
        self.idle = idle

    def begin(self) -> tuple[Array, Array]:
        """Return each lane's first job, and each team's next."""
        jobs = self.firsts[None] + np.arange(TEAM, dtype=np.int32)[:, None]
        return jnp.where(jobs < self.ends[None], jobs, self.idle).ravel(), self.firsts + TEAM

    def deal(self, jobs: Array, following: Array, taken: Array) -> tuple[Array, Array]:
        """Return each lane's job and each team's next, once the lanes have `taken` so many more.

        A lane that takes none keeps its job.
        """
        rows = []
        for job, count in zip(jnp.split(jobs, TEAM), jnp.split(taken, TEAM), strict=True):
            following = jnp.minimum(following + count, self.ends + 1)
            fresh = jnp.where(following <= self.ends, following - 1, self.idle)
            rows.append(jnp.where(count > 0, fresh, job))
        return stored(jnp.stack(rows)).ravel(), following

    def busy(self, jobs: Array) -> Array:
        """Say whether any lane has a job."""
        return any_lane(functools.reduce(jnp.minimum, jnp.split(jobs, TEAM)) < self.idle)
