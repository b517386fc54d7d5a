"""The parameters as one vector."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, working_dtype, xp
from jaxpen._base.tree import PyTree


class Packing(NamedTuple):
    """Where each leaf lies in the vector. It hashes, so it can key a compiled program."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, params: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(params)
        types = [a if isinstance(a, jax.ShapeDtypeStruct) else jax.typeof(a) for a in leaves]
        return cls(structure, tuple(a.shape for a in types), tuple(a.dtype for a in types))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        return functools.reduce(np.promote_types, self.dtypes)

    @property
    def like(self) -> PyTree:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def flatten(self, params: PyTree) -> Array:
        dtype = working_dtype(self.dtype)
        return xp.concatenate([xp.asarray(a, dtype).ravel() for a in jax.tree.leaves(params)])

    def unflatten(self, x: Array) -> PyTree:
        sizes = list(map(math.prod, self.shapes))
        if len(sizes) == 1:
            pieces: Any = [x]
        elif is_host():
            pieces = np.split(x, list(itertools.accumulate(sizes[:-1])))
        else:
            pieces = jax.lax.split(x, sizes)
        shaped = zip(pieces, self.shapes, self.dtypes, strict=True)
        return self.structure.unflatten(
            a.reshape(shape).astype(dtype) for a, shape, dtype in shaped
        )
