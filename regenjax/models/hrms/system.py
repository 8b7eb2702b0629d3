"""What an HRMS is made of, whether or not its repair times are exponential."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics import valid
from regenjax.basics.pytree import settle, static
from regenjax.basics.types import Numbers
from regenjax.distributions.base import Distribution, check_law
from regenjax.models.base import Model
from regenjax.models.hrms.down import Block, Condition, Gate, find_cuts, read_down
from regenjax.models.hrms.options import numbered, read_crews, read_names, read_spread


def read_repair_time(value: object, count: int | None = None) -> tuple[Distribution, ...]:
    """Return the laws in a user's `repair_time`, checked: one, or one for each of `count` types."""
    laws = value if isinstance(value, list | tuple) else [value]
    if count is not None and len(laws) not in (1, count):
        raise ValueError(f"repair_time must be one law, or a list of {count}, but has {len(laws)}.")
    return tuple(check_law("repair_time", law) for law in laws)


class System(Model):
    """The arguments of `HRMS`, and what follows from the number `failed` of each type.

    Each field is given in one of several forms and stored in another, so it has no one type.
    """

    components: Any = static()
    min_up: Any = static(default=None)
    failure_rate: Any = None
    repair_rate: Any = None
    _: dataclasses.KW_ONLY
    repair_time: Any = None
    crews: Any = static(default=None)
    spares: Any = static(default=None)
    spare_failure_rate: Any = None
    spread: Any = None
    down: Any = static(default=None)
    names: Any = static(default=None)

    def __post_init__(self) -> None:
        valid.fields(self, valid.wholes, "components")
        types = len(self.components)
        if self.failure_rate is None:
            raise ValueError("HRMS needs a value for failure_rate.")
        if self.repair_time is not None and self.repair_rate is not None:
            raise ValueError("repair_time takes the place of repair_rate. Give only one of them.")
        settle(self, names=read_names(self.names, types))
        for key in ("crews", "spread", "down"):
            settle(self, **{key: numbered(getattr(self, key), self.names)})
        self._read_target()
        self._read_spares()
        valid.fields(self, valid.positive, "failure_rate", count=types)
        settle(self, crews=read_crews(self.crews, types))
        settle(self, spread=read_spread(self.spread, types))

    def _read_target(self) -> None:
        if self.down is not None:
            if self.min_up is not None:
                raise ValueError("down takes the place of min_up. Give only one of them.")
            settle(self, down=read_down(self.down, self.components))
            return
        if self.min_up is None:
            raise ValueError("HRMS needs a value for min_up, or else for down.")
        min_up = valid.wholes("min_up", self.min_up, count=len(self.components))
        if np.any(np.greater(min_up, self.components)):
            raise ValueError(
                f"min_up {list(min_up)} exceeds components {list(self.components)}, so the system "
                "starts down, inside the target. Lower min_up."
            )
        settle(self, min_up=min_up if np.ndim(self.min_up) else min_up[0])

    def _read_spares(self) -> None:
        types = len(self.components)
        rate = self.spare_failure_rate
        if self.spares is None:
            if rate is not None:
                raise ValueError("spare_failure_rate needs spares: how many of each type stand by.")
            return
        spares = valid.wholes("spares", self.spares, count=types, least=0)
        if np.any(np.greater_equal(spares, self.components)):
            raise ValueError(
                f"spares {list(spares)} are counted among components {list(self.components)}, and "
                "must leave one of each type in use. Raise components."
            )
        rate = 0.0 if rate is None else rate
        settle(self, spares=spares if np.ndim(self.spares) else spares[0], spare_failure_rate=rate)
        valid.fields(self, valid.positive, "spare_failure_rate", count=types, zero=True)

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        labels = super()._labels(name, shape)
        if self.names is None or name.startswith("spread"):
            return labels
        return [
            re.sub(r"^(\w+)\[(\d+)]", lambda m: f"{m[1]}[{self.names[int(m[2])]}]", label)
            for label in labels
        ]

    @property
    def _fatal(self) -> np.ndarray:
        """For each type, the number of failures that brings the system down, under `min_up`."""
        return np.subtract(self.components, self.min_up) + 1

    @property
    def _plain(self) -> bool:
        """Whether it is the papers' system, in which each component is on its own."""
        return all(x is None for x in (self.crews, self.spares, self.spread, self.down))

    def _is_down(self, failed: Array) -> Array:
        if self.down is None:
            return jnp.any(failed >= self._fatal.astype(np.int32))
        return self.down(np.array(self.components) - failed)

    def _failures(self, failed: Array) -> tuple[Numbers, Array]:
        """Return what each kind of failure adds to `failed`, and its rate.

        Those that spread come last.
        """
        up = np.array(self.components, np.int32) - failed
        one = np.eye(len(self.components), dtype=np.int32)
        rates = up * self.failure_rate
        if self.spares is not None:
            in_use = jnp.minimum(up, np.subtract(self.components, self.spares))
            rates = in_use * self.failure_rate + (up - in_use) * self.spare_failure_rate
        if self.spread is None:
            return one, rates
        sources = np.array([rule.source for rule in self.spread])
        chances = jnp.array([rule.probability for rule in self.spread])
        taken = np.array([one[[rule.source, *rule.takes]].sum(axis=0) for rule in self.spread])
        alone = rates * jnp.maximum(1 - chances @ one[sources], 0.0)
        losses = jnp.minimum(np.vstack([one, taken]), up[None])
        return losses, jnp.concatenate([alone, rates[sources] * chances])

    def _effort(self, failed: Array) -> Array:
        """Return how many repairmen work on each type.

        Counts hold no order, so first come counts as shared.
        """
        effort = failed.astype(float)
        for size, types, policy in self.crews or ():
            place = np.array([types.index(t) if t in types else -1 for t in range(len(failed))])
            waiting = jnp.where(place >= 0, failed, 0)
            if policy == "priority":
                served = jnp.clip(size - (place[None] < place[:, None]) @ waiting, 0, waiting)
            else:
                served = waiting * size / jnp.maximum(jnp.sum(waiting), size)
            effort = jnp.where(place >= 0, served, effort)
        return effort

    def _condition(self) -> Condition:
        """Return the condition for being down, whether it was given as `down` or as `min_up`."""
        if self.down is not None:
            return self.down
        needs = np.broadcast_to(self.min_up, len(self.components)).tolist()
        return Gate("or", tuple(Block((kind,), need) for kind, need in enumerate(needs)))

    def _plain_guess(self, failed: Array, repair_rate: Numbers | float) -> Array:
        """Return the sum over types of the chance that only that type fails until the system is down."""
        failed = failed.astype(float)
        working = np.array(self.components, float) - failed
        lacking = self._fatal - failed
        unit = 1 / jnp.sum(working * self.failure_rate + failed * repair_rate)
        added_by_failure = repair_rate - self.failure_rate  # to the total rate
        rate = jnp.broadcast_to(self.failure_rate, failed.shape) * unit
        shift = jnp.broadcast_to(added_by_failure, failed.shape) * unit
        # With rates as shares of the total, the products cannot overflow unless the chance is 0.
        ahead = np.arange(self._fatal.max(), dtype=float)[:, None]
        needed = ahead < lacking[None]
        failing = jnp.where(needed, (working[None] - ahead) * rate[None], 1.0)
        totals = jnp.where(needed, 1 + ahead * shift[None], 1.0)
        return jnp.sum(jnp.prod(failing, axis=0) / jnp.prod(totals, axis=0))

    def _log_cut_guess(self, failed: Array, repair_rate: Numbers | float) -> Array:
        """Return the log of the sum, over the cuts, of the chance of completing one before a repair.

        Each cut is filled greedily, by the kind of failure that costs least for each component that
        it adds. A step's chance is that of all the kinds that would add as many.
        """
        cuts = find_cuts(self._condition(), self.components)
        depth = int(cuts.needs.sum(axis=1).max())
        types = len(self.components)

        def fail(groups: Numbers, needs: Numbers, failed: Array) -> tuple[Array, Array]:
            losses, rates = self._failures(failed)
            lacking = jnp.maximum(needs - jnp.sum(groups * failed[None], axis=1), 0)
            added = groups
            if self.spread is not None:
                spreading = jnp.sum(groups[:, None] * losses[None, types:], axis=2)
                added = jnp.hstack([groups, spreading])
            gains = jnp.sum(jnp.minimum(added, lacking[:, None]), axis=0) * (rates > 0)
            done = jnp.all(gains == 0)
            repairing = jnp.sum(self._effort(failed) * repair_rate)
            total = jnp.where(done, 1.0, jnp.sum(rates) + repairing)
            merit = rates if self.spread is None else jnp.log(rates / total) / gains
            best = jnp.argmax(jnp.where(gains > 0, merit, -jnp.inf))
            chance = jnp.where(done, 1.0, jnp.sum(rates, where=gains == gains[best]) / total)
            following = failed + jnp.where(done, 0, jnp.asarray(losses)[best])
            return following.astype(failed.dtype), jnp.log(chance)

        def fill(groups: Numbers, needs: Numbers) -> Array:
            _, logs = lax.scan(lambda x, _: fail(groups, needs, x), failed, length=depth, unroll=4)
            return jnp.sum(logs)

        log_chances = jax.vmap(fill)(cuts.groups, cuts.needs)
        return jnp.minimum(jax.nn.logsumexp(log_chances), 0.0)
