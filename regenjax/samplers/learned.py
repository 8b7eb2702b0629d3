"""A guess that is corrected by a small network, for models too large to list."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax import _checks
from regenjax.models.jump import JumpModel, defines
from regenjax.models.listing import landmarks
from regenjax.models.rebased import base_of
from regenjax.samplers.edits import notice_edits
from regenjax.samplers.guided import Guided

FEATURES = 3
"""Of each coordinate of the state."""


class Learned(Guided):
    """log v(x) = a guess + a linear term + a network of the state.

    The guess is the model's own. Failing that, v is guessed as a sum of ways to the target, one
    along each coordinate, and their shapes are learned too; or, if that fails, as a sum of ramps.

    Make an untrained one with `Learned.over(model)`, and train it with `rj.tune`. The network
    runs in float32. That costs no accuracy, since weights use the probabilities really drawn from.
    """

    slope: Any
    layers: Any
    ways: Any
    """None if there is a guess."""
    ramp: Any = None
    """A guess that tuning found, as a sum of routes. In each row, log v at home and then its slopes."""

    @classmethod
    def over(
        cls, model: JumpModel, *, hidden: tuple[int, ...] = (32, 32), seed: int = 0
    ) -> "Learned":
        """One that starts out as the model's guess, with `hidden` units in each layer."""
        with jax.enable_x64(True):
            notice_edits(model)
        size, rng = (
            landmarks(model)[0].size,
            np.random.default_rng(_checks.whole("seed", seed, least=0)),
        )
        widths = [FEATURES * size + 1, *_checks.wholes("hidden", hidden)]
        layers = [
            (rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs))
            for inputs, outputs in itertools.pairwise(widths)
        ]
        layers.append((np.zeros((widths[-1], 1)), np.zeros(1)))
        return cls(
            np.zeros(size),
            layers,
            None if defines(base_of(model), "log_guess") else np.zeros((4, size)),
        )

    def log_value(self, model: JumpModel, state: Array) -> Array:
        x = (state - jnp.asarray(model.regeneration_state())).ravel().astype(np.float32)
        if x.shape != jnp.shape(self.slope):
            raise ValueError("This Learned sampler was made for a model with other states.")
        # Boundaries bend v most, so resolve the states near home, and those near the target.
        wide, narrow = 2 * x / (8 + jnp.abs(x)), x / (0.5 + jnp.abs(x))
        if self.ramp is not None:
            ramp = jax.lax.stop_gradient(jnp.asarray(self.ramp))
            guess = jax.nn.logsumexp(ramp[:, 0] + ramp[:, 1:] @ x.astype(float))
        elif self.ways is None:
            guess = jnp.asarray(model.log_guess(state), float)
        else:
            shapes = jnp.stack([jnp.ones_like(x), narrow, 4 * wide, 4 * wide * jnp.abs(wide)])
            guess = jax.nn.logsumexp(jnp.sum(shapes * jnp.asarray(self.ways, np.float32), axis=0))
            guess = guess.astype(float) - np.log(len(x))
        nearness = jnp.log1p(jnp.minimum(jnp.abs(guess), 1e3)).astype(np.float32)[None] - 1
        hidden = jnp.concatenate([wide, narrow, x / 32, nearness * (self.ways is None)])
        for index, (weights, offsets) in enumerate(self.layers):
            hidden = hidden if index == 0 else hidden / jnp.sqrt(1 + hidden * hidden) + hidden / 8
            hidden = hidden @ jnp.asarray(weights, np.float32) + jnp.asarray(offsets, np.float32)
        return guess + x.astype(float) @ self.slope / 4 + hidden[0]

    def __repr__(self) -> str:
        hidden = tuple(np.shape(offsets)[-1] for _, offsets in self.layers[:-1])
        return f"Learned(hidden={hidden})"
