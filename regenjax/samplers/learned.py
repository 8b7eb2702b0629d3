"""A guess that is corrected by a small network, for models too large to list."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel, Moves, defines, known_changes
from regenjax.samplers.guided import Guided

FEATURES = 3
"""How many inputs the network takes from each coordinate of the state: those of `_Features`."""
FEW = 4
"""If no move changes more coordinates than this, the first layer is updated for each move.

Otherwise it is worked out afresh. The number is a judgement, and affects only speed and rounding.
"""


class _Features(NamedTuple):
    """Three functions of each coordinate's distance from the regeneration state."""

    wide: Array
    """It levels off over some 8 steps."""
    narrow: Array
    """It levels off within one step."""
    linear: Array


class Untrained(NamedTuple):
    """The first three fields of a `Learned` sampler that starts out as the model's guess."""

    slope: np.ndarray
    layers: list[tuple[np.ndarray, np.ndarray]]
    ways: np.ndarray | None


class Learned(Guided):
    """The zero-variance approximation, with log v = a guess + a linear term + a network.

    Here v(x) is the chance of a hit before regeneration, from state x. The guess is the model's own.
    Failing that, v is guessed as a sum of ways to the target, one along each coordinate, and their
    shapes are learned too; or, if that fails, as a sum of exponentials of linear functions of x.

    Make an untrained one with `Learned.over(model)`, and train it with `rj.tune`. The network
    runs in float32. That costs no accuracy, since weights use the probabilities really drawn from.
    """

    slope: Numbers
    """The coefficients of the linear term, one for each coordinate."""
    layers: Sequence[tuple[Numbers, Numbers]]
    """The network's weights and offsets, by layer."""
    ways: Numbers | None
    """Four coefficients for the way along each coordinate; or None, if there is another guess."""
    ramp: Numbers | None = None
    """A guess that tuning found, with a row for each route: log v at regeneration, and its slopes."""
    floor: ArrayLike | None = None
    """The log of a constant that is added to v. It holds the network back where cycles linger."""

    @classmethod
    def over(
        cls, model: JumpModel, *, hidden: tuple[int, ...] = (32, 32), seed: int = 0
    ) -> "Learned":
        """Return a sampler that starts out as the model's guess, for `rj.tune` to train.

        `hidden` gives the number of units in each layer, and `seed` fixes their first weights.
        """
        with jax.enable_x64(True):
            return cls(*untrained(Survey.of(model), hidden, seed))

    def _place(self, model: JumpModel, state: Array) -> Array:
        """Return the state less the regeneration state, as a flat vector."""
        x = (state - jnp.asarray(model.regeneration_state())).ravel().astype(np.float32)
        if x.shape != jnp.shape(self.slope):
            raise ValueError("This Learned sampler was made for a model with other states.")
        return x

    def _guess(self, model: JumpModel, state: Array) -> Array:
        """Return the guess of log v that the network corrects."""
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
        """Return the first layer's weights on the state, indexed by feature, coordinate and unit."""
        first, _ = self.layers[0]
        weights = jnp.asarray(first, np.float32)[:-1]  # the last row is for the guess
        return weights.reshape(FEATURES, -1, weights.shape[-1])

    def _sums(self, x: Array) -> tuple[Array, Array]:
        """Return the linear term, and what the coordinates add to the first layer's units."""
        weights = self._first_layer()
        inputs = jnp.concatenate(_features(x))
        return x.astype(float) @ self.slope / 4, inputs @ weights.reshape(len(inputs), -1)

    def _from_sums(self, guess: Array, linear: Array, hidden: Array) -> Array:
        """Return log v, given the guess and the two results of `_sums`."""
        layers = jax.tree.map(lambda x: jnp.asarray(x, np.float32), self.layers)
        first, offsets = layers[0]
        nearness = jnp.log1p(jnp.minimum(jnp.abs(guess), 1e3).astype(np.float32)) - 1
        sees_guess = self.ways is None  # a guess that is itself being learned is no input
        hidden += offsets + nearness * sees_guess * first[-1]
        for weights, offsets in layers[1:]:
            activations = hidden / jnp.sqrt(1 + hidden * hidden) + hidden / 8
            hidden = activations @ weights + offsets
        value = guess + linear + hidden[0]
        return value if self.floor is None else jnp.logaddexp(value, self.floor)

    def log_value(self, model: JumpModel, state: Array) -> Array:
        guess = self._guess(model, state)
        linear, hidden = self._sums(self._place(model, state))
        return self._from_sums(guess, linear, hidden)

    def _log_values(self, model: JumpModel, state: Array, moves: Moves, asked: Array) -> Array:
        """Make the sums over coordinates once, and add for each move only what it changes."""
        changes = known_changes(model, state)
        if changes is None:
            return super()._log_values(model, state, moves, asked)
        most_changed = changes.possible.sum(axis=1).max()
        if most_changed > FEW:
            return super()._log_values(model, state, moves, asked)

        here = self._place(model, state)
        each_move = np.arange(len(asked))
        linear, hidden = self._sums(here)
        linear = linear[None]
        hidden = hidden[None]
        there = jax.vmap(self._place, (None, 0))(model, moves.states)
        # Row k holds, for each move, the k-th coordinate that it may change.
        coordinates = np.argsort(~changes.possible, axis=1, kind="stable").T
        for changed in coordinates[: max(most_changed, 1)]:
            old = here[changed]
            new = there[each_move, changed]
            linear += (new - old) * jnp.asarray(self.slope)[changed] / 4
            by_feature = zip(_features(old), _features(new), self._first_layer(), strict=True)
            for before, after, weights in by_feature:
                hidden += (after - before)[:, None] * weights[changed]
        guess = jax.vmap(self._guess, (None, 0))(model, asked)
        return jax.vmap(self._from_sums)(guess, linear, hidden)

    def __repr__(self) -> str:
        hidden = tuple(np.shape(offsets)[-1] for _, offsets in self.layers[:-1])
        return f"Learned(hidden={hidden})"


def untrained(survey: Survey, hidden: object = (32, 32), seed: int = 0) -> Untrained:
    """Return the fields of a `Learned` whose last layer is 0, so that it is the model's guess."""
    size = survey.landmarks[0].size
    rng = np.random.default_rng(valid.whole("seed", seed, least=0))
    widths = [FEATURES * size + 1, *valid.wholes("hidden", hidden)]
    layers = [
        (rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs))
        for inputs, outputs in itertools.pairwise(widths)
    ]
    layers.append((np.zeros((widths[-1], 1)), np.zeros(1)))
    ways = None if defines(survey.model, "log_guess") else np.zeros((4, size))
    return Untrained(np.zeros(size), layers, ways)


def _features(x: Array) -> _Features:
    """Return the network's inputs. They resolve the states near a boundary, where v bends most."""
    return _Features(wide=2 * x / (8 + jnp.abs(x)), narrow=x / (0.5 + jnp.abs(x)), linear=x / 32)
