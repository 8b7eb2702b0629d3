"""The rules for JAX's default random keys. In NumPy a key is one 64-bit word."""

import math

import jax
import numpy as np

from regenjax.basics.host.rules import RULES, NoRule, Operation, result_type, rule
from regenjax.basics.jax_internals import JaxprEqn

U32 = np.uint32
U64 = np.uint64


def is_default_key(dtype: object) -> bool:
    """Return whether this is the type of the keys that the rules here were written for."""
    return str(dtype) == "key<fry>" and jax.config.values.get("jax_threefry_partitionable", True)


def _word(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    return high.astype(U64) << U64(32) | low


def packed(data: np.ndarray) -> np.ndarray:
    """Return keys from their data, which is a pair of 32-bit words for each."""
    return _word(data[..., 0], data[..., 1])


def _halves(words: np.ndarray) -> list[np.ndarray]:
    return [(words >> U64(32)).astype(U32), words.astype(U32)]


def _threefry(keys: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """Return the words of Threefry-2x32, of Salmon, Moraes, Dror and Shaw (2011)."""
    schedule = _halves(keys)
    schedule.append(schedule[0] ^ schedule[1] ^ U32(0x1BD11BDA))
    high, low = _halves(counters)
    high = high + schedule[0]
    low = low + schedule[1]
    for block in range(1, 6):
        rotations = (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24)
        for turn in rotations:
            high = high + low
            low = ((low << turn) | (low >> (32 - turn))) ^ high
        high = high + schedule[block % 3]
        low = low + schedule[(block + 1) % 3] + block
    return _word(high, low)


@rule("random_split")
def _words(eqn: JaxprEqn) -> Operation:
    """Each key gives an array of words, which serve as new keys or as random bits."""
    shape = tuple(eqn.params["shape"])
    counters = np.arange(math.prod(shape), dtype=U64).reshape(shape)
    return lambda keys: _threefry(keys.reshape(keys.shape + (1,) * len(shape)), counters)


@rule("random_bits")
def _bits(eqn: JaxprEqn) -> Operation:
    words = _words(eqn)
    if eqn.params["bit_width"] == 64:
        return words
    return lambda keys: np.bitwise_xor(*_halves(words(keys))).astype(result_type(eqn))


@rule("random_seed")
def _seed(eqn: JaxprEqn) -> Operation:
    if jax.config.values.get("jax_random_seed_offset"):
        raise NoRule("an offset seed")
    return lambda seeds: seeds.view(f"u{seeds.dtype.itemsize}").astype(U64)


RULES["random_fold_in"] = lambda _: lambda keys, data: _threefry(keys, data.astype(U64))
RULES["random_wrap"] = lambda _: packed
RULES["random_unwrap"] = lambda _: lambda keys: np.stack(_halves(keys), axis=-1)
