"""The highly reliable system of the papers, and its Markov variants."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.pytree import settle
from regenjax.basics.types import Numbers
from regenjax.distributions import Exponential
from regenjax.models.hrms.general import GeneralHRMS
from regenjax.models.hrms.options import Crew
from regenjax.models.hrms.system import System, read_repair_time
from regenjax.models.jump import JumpModel, start_of
from regenjax.models.search.breadth_first import search_states


def _is_markov(repair_time: object) -> bool:
    laws = () if repair_time is None else read_repair_time(repair_time)
    return all(isinstance(law, Exponential) for law in laws)


class HRMS(System, JumpModel):
    """A highly reliable Markovian system: types of k-out-of-n components that fail and are repaired.

    The system starts with every component up, and is down once a type has fewer than `min_up`
    working. Types are numbered from 0. A state is the number failed of each type, and then the
    queue of each first-come crew, which lists types plus 1 and is padded with zeros.

    Args:
        components: how many there are of each type, spares included.
        min_up: how many of a type must work. One value, or one per type, as are the rates,
            `repair_time` and `spares`.
        failure_rate: of each component in use; 1 / MTTF.
        repair_rate: of each component that has a repairman to itself; 1 / MTTR. The default is 1.
        repair_time: a law from `rj.distributions`, in place of `repair_rate`. Unless it is
            exponential the result is a `RegenerativeModel`, which `rj.solve` does not take.
        crews: a list such as `[{"size": 1, "types": [2, 0], "policy": "priority"}]`, or the size
            of one crew for all types, or a size for each type. The policy is `"first_come"` (the
            default), `"shared"`, or `"priority"` in the order of `types`, under which an interrupted
            repair is resumed. A type in no crew has a repairman for each component.
        spares: how many stand by while all work. One steps in at once for a failed component.
        spare_failure_rate: of each component that stands by. The default is 0.
        spread: a list such as `[{"source": 0, "takes": [1, 1], "probability": 0.01}]`, by which
            a failure of type 0 may take two of type 1 with it, as far as any work. The entries of
            one source exclude each other, and a failure so caused spreads no further.
        down: in place of `min_up`, a `jax.numpy` function of the number working of each type; or
            a block, `{"types": [0, 1], "min_up": 3}`, which is down when fewer of those work in
            all; or `{"and": [...]}` or `{"or": [...]}` of blocks, nested to any depth.
        names: one for each type. They label the parameters, and may stand for the types' numbers.

    >>> import regenjax as rj
    >>> pair = rj.models.HRMS([2], min_up=1, failure_rate=0.01, spares=1)
    >>> round(rj.solve(pair).mean())
    10200
    """

    @functools.wraps(System.__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Return a general model unless repairs are exponential.

        The decorator keeps the signature, for TOML and help().
        """
        if cls is HRMS and not _is_markov(kwargs.get("repair_time")):
            return GeneralHRMS(*args, **kwargs)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        super().__post_init__()
        types = len(self.components)
        rate: object = 1.0 if self.repair_rate is None else self.repair_rate
        if not _is_markov(self.repair_time):
            raise ValueError("repair_time must be exponential in a subclass of HRMS, a jump model.")
        if self.repair_time is not None:
            laws = read_repair_time(self.repair_time, types)
            rates = [law.rate for law in laws if isinstance(law, Exponential)]
            rate = rates if len(rates) > 1 else rates[0]
        rate = valid.positive("repair_rate", rate, count=types, zero=True)
        settle(self, repair_rate=rate, repair_time=None)

    @property
    def _queues(self) -> list[tuple[Crew, slice]]:
        """The crews for which the order of failures matters, and where the state keeps it."""
        queues = []
        end = len(self.components)
        for crew in self.crews or ():
            room = sum(self.components[kind] for kind in crew.types)
            if crew.policy == "first_come" and len(crew.types) > 1 and crew.size < room:
                queues.append((crew, slice(end, end + room)))
                end += room
        return queues

    def initial_state(self) -> np.ndarray:
        size = len(self.components)
        for _, place in self._queues:
            size = place.stop
        return np.zeros(size, int)

    def transitions(self, state: Array) -> tuple[Array, Array]:
        """Return the next states and the rates of each kind of failure, and then of a repair of each
        type.
        """
        one = np.eye(len(self.components), dtype=np.int32)
        if self._plain:
            states = state[None] + np.concatenate([one, -one])
            working = np.array(self.components, np.int32) - state
            return states, jnp.concatenate([working * self.failure_rate, state * self.repair_rate])
        failed = state[: len(one)]
        kinds = np.arange(len(one))
        losses, failing = self._failures(failed)
        effort = self._effort(failed)
        columns = [failed[None] + jnp.concatenate([losses, -one])]
        for crew, place in self._queues:
            queue = state[place]
            member = np.isin(kinds, crew.types)
            in_service = jnp.sum(queue[None, : crew.size] == kinds[:, None] + 1, axis=1)
            effort = jnp.where(member, in_service, effort)
            joined = jax.vmap(_join, (None, 0))(queue, losses * member[None])
            columns.append(jnp.concatenate([joined, jax.vmap(_leave, (None, 0))(queue, kinds)]))
        return jnp.hstack(columns), jnp.concatenate([failing, effort * self.repair_rate])

    def is_target(self, state: Array) -> Array:
        return self._is_down(state[: len(self.components)])

    def is_failure(self, state: Array) -> np.ndarray:
        types = len(self.components)
        return np.repeat([True, False], [types + len(self.spread or ()), types])

    def log_guess(self, state: Array) -> Array:
        """Return the log of the sum over types of the chance that only that type fails until the end.

        With any option given, the sum is over the cuts: the least sets of failures that bring the
        system down.
        """
        failed = state[: len(self.components)]
        if not self._plain:
            return self._log_cut_guess(failed, self.repair_rate)
        guess = self._plain_guess(failed, self.repair_rate)
        return jnp.log(jnp.maximum(guess, np.finfo(float).tiny))

    def all_states(self, limit: int) -> np.ndarray | None:
        if self.down is not None or self._queues:
            now = fingerprinted(self, [lambda model: model.is_target(start_of(model))])
            return search_states(now, self.initial_state().astype(np.int32), limit)
        fatal = self._fatal.tolist()
        count = math.prod(fatal)
        if count > limit:
            return None
        strides = np.cumprod([1, *fatal[:-1]])
        return np.arange(count)[:, None] // strides % fatal


def _join(queue: Array, losses: Numbers) -> Array:
    """Return the queue after these numbers of each type have joined it, in the order of the types."""
    behind = np.arange(len(queue)) - jnp.count_nonzero(queue)
    ends = jnp.cumsum(losses)
    newcomer = 1 + jnp.sum(behind[:, None] >= ends[None], axis=1)
    return jnp.where((behind >= 0) & (behind < ends[-1]), newcomer, queue)


def _leave(queue: Array, kind: Numbers) -> Array:
    """Return the queue without the first of a type. Which of those in service leaves makes no odds."""
    return jnp.where(jnp.cumsum(queue == kind + 1) > 0, jnp.append(queue[1:], 0), queue)
