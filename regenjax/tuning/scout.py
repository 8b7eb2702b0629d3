"""A first guess for a distant target, from straight runs to it in random directions.

The guess of log v is a ramp: a plane that is 0 where the runs end. The likeliest run bounds its
steepness, since one path is less likely than all together, and trial cycles choose below that.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.engine.simulate import run, stepper_for
from regenjax.models.jump import JumpModel, as_state, moves_from
from regenjax.models.listing import landmarks
from regenjax.samplers.base import log_rates
from regenjax.samplers.learned import Learned
from regenjax.tuning.bellman import PATIENCE

RUNS, TRIAL_CYCLES = 1024, 256
SCALES = np.geomspace(1, 0.02, 54)
RESOLVE = 8.0
"""How strongly a run keeps to its heading, in log odds for each unit moved along it."""


@jax.jit
def _straight_runs(model: JumpModel, key: Array) -> tuple[Array, Array]:
    """Where each run ends, and the log of its true probability; `-inf` if it misses the target."""
    start = as_state(model.initial_state())

    def one(key: Array) -> tuple[Array, Array]:
        heading = RESOLVE * jax.random.normal(key, (start.size,))

        def step(carry: Any) -> Any:
            state, log_chance, steps, _ = carry
            moves = moves_from(model, state)[0]
            own = jax.nn.log_softmax(log_rates(moves.rates))
            along = (moves.states - state[None]).reshape(len(own), -1) @ heading
            odds = jnp.where(moves.returns & ~moves.hits, -jnp.inf, own + along)
            move = jax.random.categorical(jax.random.fold_in(key, steps), odds)
            log_chance += jnp.where(odds[move] > -jnp.inf, own[move], -jnp.inf)
            return moves.states[move], log_chance, steps + 1, moves.hits[move]

        end, log_chance, _, hit = lax.while_loop(
            lambda carry: (carry[1] > -jnp.inf) & (carry[2] < PATIENCE) & ~carry[3],
            step,
            (start, jnp.zeros(()), 0, False),
        )
        return end, jnp.where(hit, log_chance, -jnp.inf)

    return jax.vmap(one)(jax.random.split(key, RUNS))


def _merit(model: JumpModel, sampler: Learned, key: Array) -> float:
    """log p, less the divergence from the zero-variance sampler. No heavy tail can flatter it."""
    options: dict[str, Any] = {"cycles": TRIAL_CYCLES, "holding": "both", "halt": True}
    stepper = stepper_for(model, sampler)
    cycles = jax.device_get(run(stepper, key, TRIAL_CYCLES, 5 * PATIENCE, **options)[0])
    if cycles.capped.any() or not cycles.hit.any():
        return -np.inf
    return float(cycles.log_weight[cycles.hit].mean() + np.log(cycles.hit.mean()))


def scouted(model: JumpModel, blank: Learned, key: Array) -> Learned | None:
    """An untrained sampler, with a ramp for its guess. None if no run hits."""
    ends, log_chances = jax.device_get(_straight_runs(model, key))
    if not (hit := log_chances > -np.inf).any():
        return None
    journeys = (ends[hit] - landmarks(model)[1][None]).reshape(hit.sum(), -1)
    rise = np.linalg.lstsq(journeys, np.ones(len(journeys)))[0]
    best, most = None, -np.inf
    for scale in SCALES:
        sampler = blank._with(ways=None, ramp=scale * log_chances.max() * np.append(1, -rise))
        if (merit := _merit(model, sampler, key)) == -np.inf:
            break  # too flat to lead anywhere
        if merit > most:
            best, most = sampler, merit
    return best
