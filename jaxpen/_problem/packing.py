"""The parameters as one vector."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import working_dtype, xp
from jaxpen._base.tree import PyTree, is_traced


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

    def join(self, params: PyTree) -> Any:
        """Return the leaves end to end, after any leading axes; in NumPy unless traced."""
        backend, leaves = jnp if is_traced(params) else np, jax.tree.leaves(params)
        leading = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        pairs = zip(map(backend.asarray, leaves), self.shapes, strict=True)
        return backend.concatenate([a.reshape(*leading, math.prod(s)) for a, s in pairs], axis=-1)

    def split(self, joined: Any) -> list[Any]:
        """Return the leaves that lie along the last axis of `joined`, in its dtype."""
        sizes = list(map(math.prod, self.shapes))
        if len(sizes) == 1:
            pieces: Any = [joined]
        elif isinstance(joined, np.ndarray):
            ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
            pieces = [joined[..., first:last] for first, last in ends]
        else:
            pieces = jax.lax.split(joined, sizes, joined.ndim - 1)
        pairs = zip(pieces, self.shapes, strict=True)
        return [piece.reshape(joined.shape[:-1] + shape) for piece, shape in pairs]

    def unflatten(self, x: Array) -> PyTree:
        pairs = zip(self.split(x), self.dtypes, strict=True)
        return self.structure.unflatten([leaf.astype(dtype) for leaf, dtype in pairs])
