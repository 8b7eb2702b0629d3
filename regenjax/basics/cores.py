"""How many cores to use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

GROUPS = Path("/sys/fs/cgroup")
OWN_GROUP = Path("/proc/self/cgroup")


def _quotas() -> Iterator[float]:
    """In cores: those of this process's control group, and of the groups around it."""
    own = ["/"]
    with contextlib.suppress(OSError):
        own += [line.split(":", 2)[-1] for line in OWN_GROUP.read_text().splitlines()]
    for group in {x for name in map(Path, own) for x in (name, *name.parents)}:
        inner = str(group).lstrip("/")
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = map(int, (GROUPS / inner / "cpu.max").read_text().split())
            yield quota / period
        with contextlib.suppress(OSError, ValueError):
            files = (GROUPS / "cpu" / inner / f"cpu.cfs_{x}_us" for x in ("quota", "period"))
            quota, period = (int(file.read_text()) for file in files)
            yield quota / period


def core_count() -> int:
    """`REGENJAX_CORES`, if that is set; or else those that this process may use, within any quota."""
    if given := os.environ.get("REGENJAX_CORES", "").strip():
        if not given.isdecimal() or not 0 < int(given) <= 4096:
            raise ValueError(f"REGENJAX_CORES must be a number of cores, such as 4, not {given!r}.")
        return int(given)
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([seen, *(math.ceil(quota) for quota in _quotas() if quota > 0)])
