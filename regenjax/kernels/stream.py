"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014), keyed from a JAX key.

Number k of a stream is a hash of `seed + k * increment`. The key sets both, as in the paper's
`split`, so two streams are different sequences unless their 63-bit increments coincide. Within a
stream, draw d of cycle c out of n is number `d * n + c`. No number is used twice, and a cycle
does not depend on which lane runs it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.backend import namespace
from regenjax.basics.programs import Jitted
from regenjax.kernels.lanes import stored

U64 = np.uint64
PILOT, MAIN, DIRECT, RESAMPLING, REPLICATIONS, TUNING, SENSITIVITY, PROBE, QUICK = range(9)
"""The branches of a seed's tree of keys. No two uses share random numbers."""


class Stream(NamedTuple):
    """The random numbers of one batch of cycles."""

    seed: Array
    increment: Array
    stride: Array
    """From one draw of a cycle to its next."""

    def as_batch(self) -> "Stream":
        """As the only one of several."""
        return Stream(*(x[None] for x in self))

    def position(self, cycle: Array, draw: Array | int) -> Array:
        across = cycle.astype(np.uint32).astype(U64) * self.increment
        ahead = draw.astype(U64) if hasattr(draw, "astype") else U64(draw)
        return self.seed + across + ahead * self.stride

    def bits(self, position: Array, ahead: int = 0) -> Array:
        """64 random bits, from the draw `ahead` places after `position`."""
        z = position + U64(ahead) * self.stride
        z = (z ^ (z >> U64(30))) * U64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> U64(27))) * U64(0x94D049BB133111EB)
        return z ^ (z >> U64(31))

    def exponential(self, position: Array) -> Array:
        """A holding time of mean 1."""
        return -namespace(position).log(stored(uniform_pair(self.bits(position))[0]))


def key_for(seed: int, *path: int) -> jax.Array:
    """The key at one place in a seed's tree of keys. Made on the host, so it compiles nothing."""
    return jax.random.wrap_key_data(_key_data(seed, *path), impl="threefry2x32")


def keys_for(places: Sequence[tuple[int, ...]]) -> jax.Array:
    """An array of such keys, each for a seed and a path."""
    data: Any = np.stack([_key_data(*place) for place in places])
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _key_data(seed: int, *path: int) -> Any:
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)


def key_from(bits: Array) -> Array:
    """The JAX keys made of 64 random bits each."""
    words = jnp.stack([bits >> U64(32), bits], axis=-1).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def open_stream(key: Array, cycles: int) -> Stream:
    """The stream that `key` names."""
    seed, increment = jax.random.bits(key, (2,), U64)
    increment |= U64(1)
    # An increment with few changes between neighbouring bits mixes badly.
    weak = lax.population_count(increment ^ (increment >> U64(1))) < 24
    increment = jnp.where(weak, increment ^ U64(0xAAAAAAAAAAAAAAAA), increment)
    return Stream(seed, increment, increment * U64(cycles | 1))


stream_of = Jitted(open_stream, ["cycles"]).once
"""The same in NumPy, for a key whose value is known."""


def uniform(bits: Array) -> Array:
    """A float64 in (0, 1)."""
    return lax.bitcast_convert_type(bits >> U64(12) | U64(0x3FF << 52), float) - (1 - 2.0**-53)


def uniform_pair(bits: Array) -> tuple[Array, Array]:
    """Two float32 in (0, 1], for holding times.

    Their logs are exponential to 7 digits, as far out as a tail probability of 2e-10. Times are
    summed in float64, and no jump is decided by these.
    """

    def to_float(word: Array) -> Array:
        whole = (word.astype(np.uint32) >> np.uint32(1)).astype(np.int32)
        return (whole.astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-31)

    return to_float(bits), to_float(bits >> U64(32))
