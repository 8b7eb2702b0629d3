"""Checks for numbers that a study or a sensitivity had to leave out, or to mix."""

from collections.abc import Iterator
from typing import NamedTuple


class Replications(NamedTuple):
    """How many replications a study ran, and how many of them gave no estimate."""

    total: int
    failures: dict[str, dict[str, int]]
    """The number that failed, by method and then by reason."""


class Differences(NamedTuple):
    """The finite differences that a sensitivity could not take."""

    faults: dict[str, str]
    """For each such parameter, the reason."""


class Resumed(NamedTuple):
    """The samplers of a checkpoint and of this run, in words."""

    before: str
    now: str


def sampler_changed(study: Resumed) -> Iterator[str]:
    """Warn if a study goes on under another sampler than the one in its checkpoint."""
    if study.before != study.now:
        yield (
            f"The first replications ran under {study.before}, and this version of regenjax chose "
            f"{study.now} for the rest. The scores mix the two. For one alone, start a new checkpoint."
        )


def failed_replications(study: Replications) -> Iterator[str]:
    """Warn of replications that gave no estimate. Methods that failed alike share a warning."""
    affected: dict[tuple[str, int], list[str]] = {}
    for method, reasons in study.failures.items():
        for reason, count in reasons.items():
            affected.setdefault((reason, count), []).append(method)
    for (reason, count), methods in affected.items():
        yield (
            f"In {count:,} of {study.total:,} replications {reason}, so {', '.join(methods)} "
            "gave no estimate. The scores leave those out, which flatters them. Use more cycles, "
            "a better sampler or a higher max_steps."
        )


def no_derivative(differences: Differences) -> Iterator[str]:
    """Warn of each parameter whose derivatives are NaN."""
    for label, fault in differences.faults.items():
        yield f"The derivatives by {label} are NaN, as no difference could be taken. {fault}"
