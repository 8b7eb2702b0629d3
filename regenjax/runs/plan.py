"""A model and a sampler made ready to run, and how to share cycles among the kinds."""

import contextlib
import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from regenjax.engine.simulate import Program, compile_model, step_cap, stepper_for
from regenjax.engine.stepper import Stepper
from regenjax.estimators.allocation import FRACTION_LIMITS, crude_count
from regenjax.estimators.sample import Sample, assemble
from regenjax.models.jump import JumpModel
from regenjax.models.listing import landmarks, regenerating_at
from regenjax.models.rebased import rebase
from regenjax.runs.answers import Answers
from regenjax.runs.batches import Source
from regenjax.runs.choice import Choice, choose
from regenjax.samplers import Crude, Sampler
from regenjax.samplers.edits import notice_edits

OPENING_SHARE = 0.1
"""Of the cycles, for each of the crude and the weighted first stretches."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to run. The kinds of cycle are crude and weighted, for each stage in turn."""

    choice: Choice
    stages: tuple[Any, ...]
    """The model from its regeneration state; and from its start, if that is another."""
    holding: str
    max_steps: int | None

    def steppers(self) -> list[Stepper]:
        samplers = (Crude(), self.choice.sampler)
        return [stepper_for(stage, sampler) for stage in self.stages for sampler in samplers]

    def programs(self) -> tuple[Program, ...]:
        """Those that are fastest in the long run."""
        return tuple(
            compile_model(x.model, x.sampler, self.holding, 2**62) for x in self.steppers()
        )

    def step_cap(self, program: Program) -> int:
        cap, exact = step_cap(self.max_steps, program), self.choice.exact
        if self.max_steps is None and self.choice.exact_weights and exact is not None:
            return max(cap, int(200 * max(exact.steps)))
        return cap

    def sources(self, seed: int, branch: int) -> tuple[Source, ...]:
        """A fresh supply of each kind of cycle."""
        return tuple(
            Source(stepper, self.holding, self.step_cap, (seed, branch, kind), kind % 2 == 0)
            for kind, stepper in enumerate(self.steppers())
        )

    def sample(self, sources: tuple[Source, ...]) -> Sample:
        return assemble([source.tally for source in sources], np.bool_(self.choice.exact_weights))

    @contextlib.contextmanager
    def compiling_estimators(self, sources: tuple[Source, ...]) -> Iterator[None]:
        """Compile the default estimator on another core, while the kernels compile on this one."""
        blank = assemble([source.blank_tally() for source in sources], np.False_)

        def compile_it() -> None:
            with jax.enable_x64(True):
                Answers(blank).estimate(0.0, 1.0, "mean", "renewal")

        with ThreadPoolExecutor(1) as pool:
            compiled = pool.submit(compile_it)
            yield
            compiled.result()

    def split(self, cycles: int, crude_fraction: float) -> tuple[int, ...]:
        """How many cycles of each kind."""
        opening = (max(round(OPENING_SHARE * cycles), 2),) * (2 * len(self.stages) - 2)
        cycles = max(cycles - sum(opening), 4)
        crude = crude_count(cycles, crude_fraction)
        return crude, cycles - crude, *opening

    def best_fraction(self, pilots: tuple[Source, ...]) -> float:
        """The share of crude cycles that a pilot run recommends. If it has no hit, the least."""
        if not pilots[1].tally.hits:
            return FRACTION_LIMITS[0]
        return float(Answers(self.sample(pilots)).efficiency("renewal").best_crude_fraction)


def make_plan(
    model: Any,
    sampler: Sampler | None,
    conditional: bool,
    max_steps: int | None,
    regeneration: Any = None,
) -> Plan:
    """Check the model as far as can be done without running it, and make the library's choices."""
    if not isinstance(conditional, bool | np.bool_):
        raise ValueError(f"conditional must be True or False, not {conditional!r}.")
    notice_edits(model, sampler)
    holding = "both" if conditional else "sampled"
    model = regenerating_at(model, regeneration)
    if not isinstance(model, JumpModel):
        return Plan(choose(model, sampler, may_move=False), (model,), holding, max_steps)
    choice = choose(model, sampler, regeneration is None and np.array_equal(*landmarks(model)))
    start, home = landmarks(choice.model)
    stages = () if np.array_equal(start, home) else (rebase(model, home, home),)
    return Plan(choice, (*stages, choice.model), holding, max_steps)
