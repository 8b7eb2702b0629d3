"""How long a call may take, and showing that it is under way."""

import math
import sys
import time
from typing import Any, NamedTuple

import jax
import tqdm

QUIET = 2.0
"""By default no bar appears for work that takes fewer seconds than this."""
GRACE = 3.0
"""The seconds that a stage gets in any case, if nothing can be answered without it."""


class Budget(NamedTuple):
    """For one call, or a part of it."""

    progress: bool | None = None
    """Whether to show bars. By default, in a terminal or a notebook."""
    deadline: float = math.inf
    """By `time.perf_counter`."""
    last: float | None = None
    """That of the whole call, if this is a part of it."""

    @property
    def whole(self) -> "Budget":
        """For work without which there would be no answer. Compiling may have used up its time."""
        return Budget(self.progress, max(self.last or self.deadline, time.perf_counter() + GRACE))

    def is_spent(self) -> bool:
        return time.perf_counter() > self.deadline

    def share(self, part: float) -> "Budget":
        """So much of the time that is left."""
        now = time.perf_counter()
        return Budget(self.progress, now + part * (self.deadline - now), self.last or self.deadline)

    def bar(
        self, total: float | None, unit: str, title: str | None = None, initial: int = 0
    ) -> Any:
        """On process 0. One with a title is of a passing stage, and goes when that ends."""
        shown = self.progress
        if shown is None:
            shown = sys.stderr.isatty() or "ipykernel" in sys.modules
        passing = {"desc": title, "leave": False, "delay": QUIET * (self.progress is None)}
        hidden = not shown or jax.process_index() > 0
        options = passing if title else {}
        return tqdm.tqdm(total=total, initial=initial, unit=f" {unit}", disable=hidden, **options)


UNBOUNDED = Budget()
