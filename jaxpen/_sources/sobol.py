"""Sobol's points under Owen's (1995) nested scrambling, in independent replicates.

Each point is uniform on the cube, and each replicate's points cover it far more evenly than
independent ones. The scrambling is the hash of Laine and Karras (2011) as Burley (2020) uses it,
with Vegdahl's constants. It works on numbers whose bits are reversed.
"""

import functools
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.keys import mix_bits

REPLICATES = 16
"""The spread between their means gives the standard error."""
BLOCK = 16
"""The replicates take turns to give so many points."""
_BITS, _BLOCK_BITS = 32, 4


def scrambled_points(words: Array, first: Array, blocks: int, dimensions: int, dtype: Any) -> Array:
    """Return the bits of `blocks` blocks from block `first` on, a point in each row.

    `words` are those of a key, and choose the scrambling.
    """
    numbers = first.astype(np.uint32) + np.arange(blocks, dtype=np.uint32)
    directions = _direction_numbers(dimensions)
    turn = _combine(numbers // REPLICATES, directions[_BLOCK_BITS:])
    within = np.zeros((1, dimensions), np.uint32)
    for direction in directions[:_BLOCK_BITS]:
        within = np.concatenate([within, within ^ direction])
    points = turn[:, None] ^ within[None]

    salts = np.arange(3 * dimensions, dtype=np.uint32).reshape(3, 1, dimensions)
    seeds: Any = REPLICATES * salts + (numbers % REPLICATES)[None, :, None]
    # XLA would repeat the hash for each point, but it never fuses a reduction into its reader.
    both = mix_bits(seeds[None] ^ words[:, None, None, None]) + words[::-1, None, None, None]
    both = mix_bits(both + np.array([0, 0x9E3779B9], np.uint32)[:, None, None, None])
    shift, factor, filler = _exclusive_or(both, 0)[:, :, None]
    points ^= points * np.uint32(0x3D20ADEA)
    points = (points + shift) * (factor | 1)
    points ^= points * np.uint32(0x05526C56)
    points ^= points * np.uint32(0x53A22864)
    bits = _reverse_bits(points)
    if dtype == np.uint64:
        bits = (bits.astype(dtype) << _BITS) | mix_bits(points ^ filler).astype(dtype)
    return bits.reshape(blocks * BLOCK, dimensions)


def round_turns(turns: Any) -> Any:
    """Return `turns` rounded up to three significant bits, so that few long nets make them up."""
    unit = 2 ** xp.maximum(xp.floor(xp.log2(xp.maximum(turns, 1))) - 2, 0)
    return xp.ceil(turns / unit) * unit


def _combine(indices: Array, directions: np.ndarray) -> Array:
    """Return for each index the exclusive or of the directions that its bits choose."""
    chosen = (indices[:, None] >> np.arange(len(directions), dtype=np.uint32)[None]) & 1
    terms = jnp.where(chosen[..., None] == 1, directions[None], np.uint32(0))
    return _exclusive_or(terms, 1)


def _exclusive_or(terms: Array, axis: int) -> Array:
    return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (axis,))


def _reverse_bits(bits: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> shift) & np.uint32(mask)) | ((bits & np.uint32(mask)) << shift)
    return (bits >> 16) | (bits << 16)


@functools.lru_cache(32)
def _direction_numbers(dimensions: int) -> np.ndarray:
    """Return Joe and Kuo's (2008), reversed, with a row for each bit of the index.

    They come from SciPy's table, whose own reader takes half a second to import.
    """
    table = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as found:
        polynomials, starts = found["poly"][:dimensions], found["vinit"][:dimensions].T
    degrees, columns = np.log2(polynomials).astype(int), np.arange(dimensions)
    numbers = np.ones((_BITS, dimensions), np.int64)
    for bit in range(1, _BITS):
        following = numbers[np.maximum(bit - degrees, 0), columns]
        for lag in range(1, min(bit, degrees.max()) + 1):
            is_tapped = (lag <= degrees) & (polynomials >> np.maximum(degrees - lag, 0) & 1 == 1)
            following = following ^ is_tapped * (numbers[bit - lag] << lag)
        given = np.where(bit < degrees, starts[min(bit, len(starts) - 1)], following)
        numbers[bit] = np.where(degrees > 0, given, 1)
    aligned = numbers << np.arange(_BITS)[::-1, None]
    return _reverse_bits(aligned.astype(np.uint32))  # type: ignore[arg-type,return-value]
