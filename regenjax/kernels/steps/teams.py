"""Dealing jobs out to lanes.

Lanes come in teams. A team has a fixed share of the jobs and runs them all to their ends, since
keeping the first n to finish would favour short ones. A lane that is free takes its team's next
job, so few stand idle. Lanes are laid out member by member, so that all the teams deal at once.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.batching import any_lane
from regenjax.kernels.lanes import lane_count, stored

TEAM = 8
ALL = 2**30 - 1
"""A lane that takes this many jobs leaves its team none."""


def team_count(jobs: int, work: int) -> int:
    """On a CPU: enough to share the cost of starting each loop, and few enough for the cache."""
    most = 512 if work < 5000 else 128 if work < 50_000 else 32
    return -(-lane_count(jobs, per_lane=32, most=most) // TEAM)


class Teams:
    """Team t has the jobs from `firsts[t]` up to `ends[t]`. A lane with none has the job `idle`."""

    def __init__(self, firsts: Array, ends: Array, idle: int) -> None:
        self.firsts = firsts.astype(np.int32)
        self.ends = ends.astype(np.int32)
        self.idle = idle

    def begin(self) -> tuple[Array, Array]:
        """Each lane's first job, and each team's next."""
        jobs = self.firsts[None] + np.arange(TEAM, dtype=np.int32)[:, None]
        return jnp.where(jobs < self.ends[None], jobs, self.idle).ravel(), self.firsts + TEAM

    def deal(self, jobs: Array, following: Array, taken: Array) -> tuple[Array, Array]:
        """The same, once each lane has taken so many. It keeps its job if it takes none."""
        rows = []
        for job, count in zip(jnp.split(jobs, TEAM), jnp.split(taken, TEAM), strict=True):
            following = jnp.minimum(following + count, self.ends + 1)
            fresh = jnp.where(following <= self.ends, following - 1, self.idle)
            rows.append(jnp.where(count > 0, fresh, job))
        return stored(jnp.stack(rows)).ravel(), following

    def busy(self, jobs: Array) -> Array:
        return any_lane(functools.reduce(jnp.minimum, jnp.split(jobs, TEAM)) < self.idle)
