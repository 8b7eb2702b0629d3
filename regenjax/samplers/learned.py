"""A guess that is corrected by a small network, for models too large to list."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.models.jump import JumpModel, Moves, defines, known_changes
from regenjax.samplers.guided import Guided

FEATURES = 3
"""Of each coordinate of the state."""
FEW = 4
"""If no move changes more coordinates than this, the first layer is updated for each move."""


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
    """A guess that tuning found, as a sum of routes. In each row, log v at the origin, and its slopes."""
    floor: Any = None
    """The log of a constant that is added to v. It holds the network back where cycles linger."""

    @classmethod
    def over(
        cls, model: JumpModel, *, hidden: tuple[int, ...] = (32, 32), seed: int = 0
    ) -> "Learned":
        """One that starts out as the model's guess, with `hidden` units in each layer."""
        with jax.enable_x64(True):
            return cls(*untrained(Survey.of(model), hidden, seed))

    def _place(self, model: JumpModel, state: Array) -> Array:
        x = (state - jnp.asarray(model.regeneration_state())).ravel().astype(np.float32)
        if x.shape != jnp.shape(self.slope):
            raise ValueError("This Learned sampler was made for a model with other states.")
        return x

    def _guess(self, model: JumpModel, state: Array) -> Array:
        x = self._place(model, state)
        if self.ramp is not None:
            ramp = jax.lax.stop_gradient(jnp.asarray(self.ramp))
            return jax.nn.logsumexp(ramp[:, 0] + ramp[:, 1:] @ x.astype(float))
        if self.ways is None:
            return jnp.asarray(model.log_guess(state), float)
        wide, narrow, _ = _features(x)
        shapes = jnp.stack([jnp.ones_like(x), narrow, 4 * wide, 4 * wide * jnp.abs(wide)])
        guess = jax.nn.logsumexp(jnp.sum(shapes * jnp.asarray(self.ways, np.float32), axis=0))
        return guess.astype(float) - np.log(len(x))

    def _first_layer(self) -> Array:
        """By feature, coordinate and unit."""
        weights = jnp.asarray(self.layers[0][0], np.float32)[:-1]
        return weights.reshape(FEATURES, -1, weights.shape[-1])

    def _sums(self, x: Array) -> tuple[Array, Array]:
        """The linear term, and what the coordinates give the first layer."""
        weights = self._first_layer()
        inputs = jnp.concatenate(_features(x))
        return x.astype(float) @ self.slope / 4, inputs @ weights.reshape(len(inputs), -1)

    def _from_sums(self, guess: Array, linear: Array, hidden: Array) -> Array:
        (first, offsets), *others = jax.tree.map(lambda x: jnp.asarray(x, np.float32), self.layers)
        nearness = jnp.log1p(jnp.minimum(jnp.abs(guess), 1e3).astype(np.float32)) - 1
        hidden += offsets + nearness * (self.ways is None) * first[-1]
        for weights, offsets in others:
            hidden = (hidden / jnp.sqrt(1 + hidden * hidden) + hidden / 8) @ weights + offsets
        value = guess + linear + hidden[0]
        return value if self.floor is None else jnp.logaddexp(value, self.floor)

    def log_value(self, model: JumpModel, state: Array) -> Array:
        return self._from_sums(self._guess(model, state), *self._sums(self._place(model, state)))

    def _log_values(self, model: JumpModel, state: Array, moves: Moves, asked: Array) -> Array:
        """The sums over coordinates are made once, and each move adds what it changes."""
        changes = known_changes(model, state)
        if changes is None or (most := changes.possible.sum(axis=1).max()) > FEW:
            return super()._log_values(model, state, moves, asked)
        here = self._place(model, state)
        each = np.arange(len(asked))
        linear, hidden = (x[None] for x in self._sums(here))
        there = jax.vmap(self._place, (None, 0))(model, moves.states)
        for changed in np.argsort(~changes.possible, axis=1, kind="stable").T[: max(most, 1)]:
            old = here[changed]
            new = there[each, changed]
            linear += (new - old) * jnp.asarray(self.slope)[changed] / 4
            for a, b, weights in zip(
                _features(old), _features(new), self._first_layer(), strict=True
            ):
                hidden += (b - a)[:, None] * weights[changed]
        guess = jax.vmap(self._guess, (None, 0))(model, asked)
        return jax.vmap(self._from_sums)(guess, linear, hidden)

    def __repr__(self) -> str:
        hidden = tuple(np.shape(offsets)[-1] for _, offsets in self.layers[:-1])
        return f"Learned(hidden={hidden})"


def untrained(survey: Survey, hidden: Any = (32, 32), seed: int = 0) -> tuple[Any, Any, Any]:
    """The fields of a `Learned` that starts out as the model's guess."""
    size = survey.landmarks[0].size
    rng = np.random.default_rng(valid.whole("seed", seed, least=0))
    widths = [FEATURES * size + 1, *valid.wholes("hidden", hidden)]
    layers = [
        (rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs))
        for inputs, outputs in itertools.pairwise(widths)
    ]
    layers.append((np.zeros((widths[-1], 1)), np.zeros(1)))
    guided = defines(survey.model, "log_guess")
    return np.zeros(size), layers, None if guided else np.zeros((4, size))


def _features(x: Array) -> tuple[Array, Array, Array]:
    """Boundaries bend v most, so resolve the states near regeneration and near the target."""
    return 2 * x / (8 + jnp.abs(x)), x / (0.5 + jnp.abs(x)), x / 32
