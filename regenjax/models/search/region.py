"""A set of states with all their moves, to which more can be added."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from regenjax.models.jump import JumpModel
from regenjax.models.search.hashes import hashes_of, places_among
from regenjax.models.search.neighbours import OUTSIDE, Exits, Neighbours


class Layer(NamedTuple):
    """Some states that are to join a region, and their moves."""

    states: np.ndarray
    exits: Exits
    """Each `source` is a position in these `states`."""

    @classmethod
    def of(cls, neighbours: Neighbours, states: np.ndarray) -> Self:
        return cls(states, neighbours.exits_of(states))


class Region:
    """Some of a model's states, numbered from the start as 0, and all the moves from them.

    A move is taken to lead to a state of the region if their hashes agree. `raw` is as for
    `Neighbours`.
    """

    def __init__(
        self, model: JumpModel, start: np.ndarray, regeneration: np.ndarray, raw: bool = False
    ) -> None:
        self.model = model
        self.neighbours = Neighbours(model, raw=raw)
        if np.array_equal(start, regeneration):
            self.states = np.stack([start])
        else:
            self.states = np.stack([start, regeneration])
        self.hashes = hashes_of(self.states)
        self.exits = self.neighbours.exits_of(self.states)
        self._link()

    def add(self, layers: Sequence[Layer]) -> None:
        """Take in new states. They and their moves come after those that are there."""
        states = [self.states]
        exits = [self.exits]
        size = len(self.states)
        for layer in layers:
            states.append(layer.states)
            exits.append(layer.exits._replace(source=layer.exits.source + size))
            size += len(layer.states)
        self.states = np.concatenate(states)
        self.exits = Exits(*map(np.concatenate, zip(*exits, strict=True)))
        self.hashes = np.concatenate([self.hashes, hashes_of(self.states[len(self.hashes) :])])
        self._link()

    def _link(self) -> None:
        """Give each move to a state of the region that state's number."""
        leaving = np.flatnonzero(self.exits.dest == OUTSIDE)
        self.exits.dest[leaving] = places_among(self.hashes, self.exits.hash[leaving])

    def unlink_collisions(self) -> None:
        """Mark as `OUTSIDE` each move whose next state only shares its hash with its `dest`.

        The region is then exact whatever the hashes, until more states are added.
        """
        inside = np.flatnonzero(self.exits.dest >= 0)
        if not len(inside):
            return
        moves = self.exits.take(inside)
        agree = self.neighbours.ends_of(self.states, moves) == self.states[moves.dest]
        same = agree.reshape(len(inside), -1).all(axis=1)
        self.exits.dest[inside[~same]] = OUTSIDE
