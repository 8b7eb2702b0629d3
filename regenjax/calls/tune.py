"""`rj.tune`: finding a good change of measure."""

import jax
import optax

from regenjax.analysis.survey import Survey
from regenjax.analysis.viewed import reaching
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.models.base import Model
from regenjax.models.jump import JumpModel
from regenjax.models.simulator import Simulator
from regenjax.planning.tuning.record import Tuning
from regenjax.planning.tuning.trial import CHECK_STEPS
from regenjax.planning.tuning.tune import Options, tuned
from regenjax.samplers import Sampler


def tune(
    model: Model,
    sampler: Sampler | None = None,
    seed: int = 0,
    *,
    objective: str | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    cycles: int = 1024,
    max_steps: int = CHECK_STEPS,
    regeneration: object = None,
    progress: bool | None = None,
) -> Tuning:
    """Optimise a sampler's parameters. Pass the result's `.sampler` to `rj.estimate`.

    Tuning has random numbers of its own, so no estimate reuses its cycles, whatever the seeds.

    Args:
        model: the process.
        sampler: where to start. By default `Learned.over(model)` for a jump model, which needs
            no guess, and a general model's own default.
        seed: the same seed gives the same result.
        objective: `"variance"`; `"cross_entropy"`, which is steadier from a poor start; or
            `"bellman"`, for samplers built on a guess. The default is the last for `Learned` and
            `Tabular`, and otherwise the first.
        optimiser: any optax optimiser. By default Adam, with a cosine schedule.
        steps: by default 300 to 20,000 for the residual, and 200 for the others.
        cycles: for each step of the first two objectives.
        max_steps: a sampler with longer cycles counts as a failure.
        regeneration: for a jump model, the state whose visits end cycles; by default the start.
            Give `rj.estimate` the same.
        progress: whether to show a bar. By default, in a terminal or a notebook.

    Returns:
        A `Tuning`, with the sampler, its variance before and after, and the history of the loss.
    """
    valid.on_host("rj.tune", model, sampler, seed)
    seed = valid.whole("seed", seed, least=0)
    options = Options(objective, optimiser, steps, cycles, valid.whole("max_steps", max_steps))
    if isinstance(model, Simulator):
        raise ValueError(
            f"{type(model).__name__} is a simulator, which has no sampler to tune. rj.estimate fits "
            "its splitting by itself."
        )
    with jax.enable_x64(True):
        survey = Survey.of(model, progress).regenerating_at(regeneration)
        if isinstance(model, JumpModel) and survey.may_miss:
            survey = reaching(survey, survey.listing)  # as `rj.estimate` will run it
        return tuned(survey, sampler, seed, options, Budget(progress))
