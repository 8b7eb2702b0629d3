"""What `rj.tune` returns."""

import dataclasses
from typing import Any

import numpy as np

from regenjax.basics.display import Summary, number
from regenjax.basics.extras import to_frame
from regenjax.checks.warning import WarningText
from regenjax.io.store import stored
from regenjax.io.store.archive import PathLike
from regenjax.samplers.base import Sampler


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning(Summary):
    """What `rj.tune` found.

    Attributes:
        sampler: the tuned sampler. If tuning failed, the one that it started from or, in place of
            a default that never hits, the exact one; `warnings` then says so.
        relative_variance: the variance of one cycle's estimate of p, over p ** 2, where p is the
            chance that a cycle hits. It comes from fresh cycles, and is `inf` if none of them hit
            or one did not end.
        initial_relative_variance: the same for the sampler that it started from.
        objective: what was minimised.
        history: the loss at each step: the log of the relative variance, the divergence from the
            zero-variance sampler, or the mean squared residual. NaN marks a skipped step.
        seconds: how long it took, compilation included.
        warnings: what went wrong, in plain words.
    """

    sampler: Sampler
    relative_variance: float
    initial_relative_variance: float
    objective: str
    history: np.ndarray
    seconds: float
    warnings: list[WarningText]

    def save(self, path: PathLike) -> None:
        """Write the sampler, for `rj.load_sampler`."""
        stored.save_sampler(self.sampler, path)

    def to_frame(self) -> Any:
        """Return the history as a pandas data frame, with the columns `step` and `loss`."""
        return to_frame([{"step": i, "loss": loss} for i, loss in enumerate(self.history)])

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        rows = [
            ["", "relative variance per cycle"],
            ["before", number(self.initial_relative_variance, 3)],
            ["after", number(self.relative_variance, 3)],
        ]
        title = f"Tuned {self.sampler!r} by {self.objective}: "
        title += f"{len(self.history):,} steps in {self.seconds:.0f} s"
        return title, rows, self.warnings
