"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014), keyed from a JAX key.

Number k of a stream is a hash of `seed + k * increment`. The key sets both, as in the paper's
`split`, so two streams are different sequences unless their 63-bit increments coincide. Within a
stream, draw d of cycle c out of n is number `d * n + c`. No number is used twice, and a cycle
does not depend on which lane runs it.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.backend import namespace
from regenjax.basics.programs import Jitted
from regenjax.basics.types import Numbers
from regenjax.kernels.lanes import stored

U64 = np.uint64

# The branches of a seed's tree of keys. No two uses share random numbers.
PILOT = 0
MAIN = 1
DIRECT = 2
RESAMPLING = 3
REPLICATIONS = 4
TUNING = 5
SENSITIVITY = 6
PROBE = 7
QUICK = 8


class Stream(NamedTuple):
    """The random numbers of one batch of cycles."""

    seed: Array
    increment: Array
    """The distance from a draw of one cycle to the same draw of the next."""
    stride: Array
    """The distance from one draw of a cycle to its next."""

    def as_batch(self) -> "Stream":
        """Return a batch of streams that holds this one alone."""
        return Stream(*(x[None] for x in self))

    def position(self, cycle: Array, draw: Array | int) -> Array:
        """Return the counter of a cycle's draw, which `bits` turns into a random number."""
        across = cycle.astype(np.uint32).astype(U64) * self.increment
        ahead = draw.astype(U64) if hasattr(draw, "astype") else U64(draw)
        return self.seed + across + ahead * self.stride

    def bits(self, position: Array, ahead: int = 0) -> Array:
        """Return 64 random bits, from the draw `ahead` places after `position`."""
        z = position + U64(ahead) * self.stride
        z = (z ^ (z >> U64(30))) * U64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> U64(27))) * U64(0x94D049BB133111EB)
        return z ^ (z >> U64(31))

    def exponential(self, position: Array) -> Array:
        """Return an exponential float32 of mean 1."""
        first, _ = uniform_pair(self.bits(position))
        return -namespace(position).log(stored(first))


def key_for(seed: int, *path: int) -> jax.Array:
    """Return the key at one place in a seed's tree of keys. Made on the host, it compiles nothing."""
    return _as_keys(_key_data(seed, *path))


def keys_for(places: Sequence[tuple[int, ...]]) -> jax.Array:
    """Return an array of the keys that `key_for` gives for each of the `places`."""
    return _as_keys(np.stack([_key_data(*place) for place in places]))


def _as_keys(words: Numbers) -> Array:
    # JAX takes NumPy's arrays here, though its annotation leaves them out.
    return jax.random.wrap_key_data(cast(Array, words), impl="threefry2x32")


def _key_data(seed: int, *path: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)


def key_from(bits: Array) -> Array:
    """Return the JAX keys made of 64 random bits each."""
    words = jnp.stack([bits >> U64(32), bits], axis=-1).astype(np.uint32)
    return _as_keys(words)


def open_stream(key: Array, cycles: int) -> Stream:
    """Return the stream of a batch of `cycles` cycles, seeded from `key`."""
    seed, increment = jax.random.bits(key, (2,), U64)
    increment |= U64(1)
    # An increment with few changes between neighbouring bits mixes badly.
    weak = lax.population_count(increment ^ (increment >> U64(1))) < 24
    increment = jnp.where(weak, increment ^ U64(0xAAAAAAAAAAAAAAAA), increment)
    return Stream(seed, increment, increment * U64(cycles | 1))


stream_of = Jitted(open_stream, ["cycles"]).once
"""`open_stream` in NumPy, for a key whose value is known."""


def uniform(bits: Array) -> Array:
    """Return a float64 in (0, 1), from the top 52 of 64 random bits."""
    from_one_to_two = lax.bitcast_convert_type((bits >> U64(12)) | U64(0x3FF << 52), float)
    return from_one_to_two - (1 - 2.0**-53)


def uniform_pair(bits: Array) -> tuple[Array, Array]:
    """Return two float32 in (0, 1] from 64 random bits, for holding times.

    Their logs are exponential to 7 digits, as far out as a tail probability of 2e-10. Times are
    summed in float64, and no jump is decided by these.
    """

    def to_float(word: Array) -> Array:
        whole = (word.astype(np.uint32) >> np.uint32(1)).astype(np.int32)
        return (whole.astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-31)

    return to_float(bits), to_float(bits >> U64(32))
