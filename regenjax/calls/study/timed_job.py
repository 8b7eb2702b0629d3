"""A study of splitting without cycles. Each replication is some ensembles, read on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit
from tqdm import tqdm

from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.record import Study
from regenjax.calls.study.replication import Outcome
from regenjax.estimators.sample import NO_HIT, OK, OUT_OF_RANGE
from regenjax.kernels.stream import REPLICATIONS
from regenjax.planning.plan import CYCLES_PER_ENSEMBLE
from regenjax.planning.timed import TimedPlan
from regenjax.runner.ensembles import run_ensembles


class TimedJob(NamedTuple):
    """As a `Job`. Its horizon is the pilot's, for all the replications."""

    replications: int
    plan: TimedPlan
    truth: np.ndarray
    opening: Study
    """Empty, or as the checkpoint has it."""
    file: Checkpoint

    @property
    def done(self) -> int:
        return self.opening.replications

    def _replicate(self, index: int) -> Outcome:
        study = self.opening
        settings = self.opening.settings
        count = max(settings["cycles"] // CYCLES_PER_ENSEMBLE, 4)
        found = run_ensembles(self.plan.task, (settings["seed"], REPLICATIONS, index), count)
        questions = [("cdf", t) for t in study.times] + [("mean", 0.0)]
        questions += [(name, q) for name in ("quantile", "cte") for q in study.quantiles]
        rows = np.full((3, len(questions)), np.nan)
        status = NO_HIT
        if found.gains.any():
            law = self.plan.law(found)
            z = stdtrit(count - 1, (1 + settings["level"]) / 2)
            known = questions if self.plan.continued else questions[: len(study.times)]
            estimates = [law.estimate(at, z, quantity) for quantity, at in known]
            rows[:, : len(known)] = np.transpose([(x.value, x.low, x.high) for x in estimates])
            status = OK if np.isfinite(rows[0, : len(known)]).all() else OUT_OF_RANGE
        rows[0 if status != OK else 3 if settings["coverage"] else 1 :] = np.nan
        value, low, high = rows[:, None, None]
        return Outcome(value, low, high, np.array([[status]]))

    def _rounds(self) -> Iterator[Outcome]:
        return map(self._replicate, range(self.done, self.replications))

    def run(self, bar: tqdm, studies: int = 1) -> Study:
        so_far = self.opening
        if self.done:
            so_far = self.file.resume(so_far, self.truth, self._replicate(0).value[0])
        return self.file.extend(so_far, self.replications, self._rounds(), bar)
