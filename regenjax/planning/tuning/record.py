"""What `rj.tune` returns."""

import dataclasses
from typing import Any

import numpy as np

from regenjax.basics.display import Summary, number
from regenjax.basics.extras import to_frame
from regenjax.checks.warning import WarningText
from regenjax.io.store import stored
from regenjax.io.store.archive import PathLike


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning(Summary):
    """What `rj.tune` found.

    Attributes:
        sampler: the tuned sampler. If tuning failed, the one that it started from or, in place of
            a default that never hits, the exact one; `warnings` then says so.
        relative_variance: its variance of p's estimate for one cycle, over p ** 2, estimated from
            fresh cycles. It is `inf` if none hit, or one did not end.
        initial_relative_variance: the same for the sampler that it started from.
        objective: what was minimised.
        history: the loss at each step: the log of the relative variance, the divergence from the
            zero-variance sampler, or the mean squared residual. NaN marks a skipped step.
        seconds: how long it took, compilation included.
        warnings: what went wrong, in plain words.
    """

    sampler: Any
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
        """The history, as a pandas data frame."""
        return to_frame([{"step": i, "loss": loss} for i, loss in enumerate(self.history)])

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        rows = [["", "relative variance per cycle"]]
        rows += [
            ["before", number(self.initial_relative_variance, 3)],
            ["after", number(self.relative_variance, 3)],
        ]
        title = f"Tuned {self.sampler!r} by {self.objective}: "
        title += f"{len(self.history):,} steps in {self.seconds:.0f} s"
        return title, rows, self.warnings
