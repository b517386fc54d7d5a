"""PRNG keys, handled without compiling anything where that can be avoided."""

import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.tree import is_key

_THREEFRY = "threefry2x32"


class RunKey(enum.IntEnum):
    """What is folded into a run's key. Methods split it or fold in small numbers, so meet none."""

    CHECK = 2**32 - 1
    RESTART = 2**32 - 2
    DERIVATIVE = 2**32 - 3
    UNCERTAINTY = 2**32 - 4
    INSPECTION = 2**32 - 5


class CheckKey(enum.IntEnum):
    """What is folded into the key of one check."""

    PILOT = 2**32 - 1
    COUNT = 2**32 - 2
    MIXTURE = 2**32 - 3
    EXTREMES = 2**32 - 4


def key_for(purpose: RunKey | CheckKey, key: Array) -> Array:
    return jax.random.fold_in(as_threefry(key), int(purpose))


def any_key() -> Array:
    """The key of seed 0. `jax.random.key` would compile a program to make it."""
    return from_words(jax.device_put(np.zeros(2, np.uint32)))


def as_threefry(key: Array) -> Array:
    """A threefry key made from all the bits of `key`.

    Under `vmap`, `rbg` keys draw from the first key alone, and some kinds have only one word.
    """
    if key.dtype == any_key().dtype:
        return key
    derived = any_key()
    for word in jax.random.key_data(key).ravel():
        derived = jax.random.fold_in(derived, word)
    return derived


def mix_bits(bits: Array) -> Array:
    """MurmurHash3's finaliser, for an array of 32-bit words."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits


def key_words(key: Array) -> Any:
    """A threefry key's two words, which the host handles much faster than the key."""
    return xp.asarray(jax.random.key_data(key)) if is_key(key) else key


def from_words(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=_THREEFRY)


def hash_key(words: Array, salt: int) -> Any:
    """32 mixed bits of a key's `words` and `salt`."""
    return mix_bits(mix_bits(words[:1] + np.uint32(salt + 1)) ^ words[1:])[0]
