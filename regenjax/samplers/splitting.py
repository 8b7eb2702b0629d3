"""Splitting, which stands in place of a change of measure."""

import dataclasses

import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import static
from regenjax.models.jump import JumpModel, Moves
from regenjax.samplers.base import Sampler

COPIES = 512
"""How many copies an ensemble has by default.

With 256, an ensemble that climbs to a chance of 1e-12 varies too much for its spread to be known.
"""
NO_WEIGHTS = (
    "Splitting changes no probability, so it has no weights to tune or differentiate. Use it in "
    "rj.estimate, rj.long_run, rj.study or rj.simulate."
)


class Splitting(Sampler):
    """Copy the runs that come near the target, and merge those that do not. It suits every model.

    How near a state is comes from the model's `importance(state)`, if it has one, and otherwise
    from the code of its target. `rj.estimate`, `rj.long_run` and `rj.study` fit the rest in a pilot
    run. The copies that are split and merged together are an ensemble, which stands for one weighted
    cycle.

    Args:
        copies: how many runs make up an ensemble; a power of 2 from 64 to 8,192.
    """

    copies: int = static(default=COPIES)

    def __post_init__(self) -> None:
        valid.fields(self, valid.whole, "copies", least=64)
        if self.copies.bit_count() != 1 or self.copies > 2**13:
            raise ValueError(f"copies must be a power of 2 from 64 to 8,192, not {self.copies}.")

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        raise ValueError(NO_WEIGHTS)


class FittedSplitting(Splitting):
    """`Splitting`, with the settings that a pilot run found."""

    _: dataclasses.KW_ONLY
    burst: np.ndarray
    """The steps between one resampling and the next."""
    slopes: np.ndarray
    """The score's coefficient for each of the state's features; see `kernels.splitting.score`."""
    least: np.ndarray
    """The weight below which copies are not told apart."""

    def __repr__(self) -> str:
        return f"Splitting(copies={self.copies})"
