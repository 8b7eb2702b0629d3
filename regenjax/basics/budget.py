"""How long a call may take, and showing that it is under way."""

import math
import sys
import time
from typing import NamedTuple

import jax
import tqdm

QUIET = 2.0
"""By default a passing stage shows no bar for its first so many seconds. It is a matter of taste."""
GRACE = 3.0
"""The seconds that a stage gets in any case, if nothing can be answered without it. A round number."""


class Budget(NamedTuple):
    """The time that one call, or a part of it, may take; and whether to show its progress."""

    progress: bool | None = None
    """Whether to show bars. By default they are shown in a terminal or a notebook."""
    deadline: float = math.inf
    """When the time is up, by `time.perf_counter`."""
    last: float | None = None
    """The deadline of the whole call, if this is a part of it."""

    @property
    def whole(self) -> "Budget":
        """The whole call's budget, for work without which there would be no answer.

        It has at least `GRACE` left, since compiling may have used up the call's time.
        """
        deadline = max(self.last or self.deadline, time.perf_counter() + GRACE)
        return Budget(self.progress, deadline)

    def is_spent(self) -> bool:
        return time.perf_counter() > self.deadline

    def share(self, part: float) -> "Budget":
        """Return a budget with this fraction of the time that is left."""
        now = time.perf_counter()
        deadline = now + part * (self.deadline - now)
        return Budget(self.progress, deadline, self.last or self.deadline)

    def bar(
        self, total: float | None, unit: str, title: str | None = None, initial: int = 0
    ) -> tqdm.tqdm:
        """Return a progress bar, which only the first of several processes shows.

        One with a title is for a passing stage, and disappears when that ends.
        """
        shown = self.progress
        if shown is None:
            shown = sys.stderr.isatty() or "ipykernel" in sys.modules
        hidden = not shown or jax.process_index() > 0
        return tqdm.tqdm(
            total=total,
            initial=initial,
            unit=f" {unit}",
            disable=hidden,
            desc=title,
            leave=not title,
            delay=QUIET if title and self.progress is None else 0,
        )


UNBOUNDED = Budget()
