"""How many cores to use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

GROUPS = Path("/sys/fs/cgroup")
OWN_GROUP = Path("/proc/self/cgroup")
MOST_CORES = 4096
"""A `REGENJAX_CORES` above this is taken for a slip."""


def _groups() -> set[str]:
    """Return this process's control groups and those around them, as relative paths."""
    own = [Path("/")]
    with contextlib.suppress(OSError):
        own += [Path(line.split(":", 2)[-1]) for line in OWN_GROUP.read_text().splitlines()]
    return {str(group).lstrip("/") for path in own for group in (path, *path.parents)}


def _quotas() -> Iterator[float]:
    """Yield each group's quota in cores, by version 2 of control groups and by version 1."""
    for group in _groups():
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, (GROUPS / group / "cpu.max").read_text().split())
            yield quota / period
        with contextlib.suppress(OSError, ValueError):
            quota = int((GROUPS / "cpu" / group / "cpu.cfs_quota_us").read_text())
            period = int((GROUPS / "cpu" / group / "cpu.cfs_period_us").read_text())
            yield quota / period


def core_count() -> int:
    """Return `REGENJAX_CORES` if it is set; or else the cores that this process may use."""
    given = os.environ.get("REGENJAX_CORES", "").strip()
    if given:
        if not given.isdecimal() or not 0 < int(given) <= MOST_CORES:
            raise ValueError(f"REGENJAX_CORES must be a number of cores, such as 4, not {given!r}.")
        return int(given)
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [math.ceil(quota) for quota in _quotas() if quota > 0]
    return min([seen, *quotas])
