"""A function of the parameters, interpolated between the nodes of a randomly shifted lattice.

It needs only values, so it serves for any jump. In Kuhn's triangulation a point has n + 1 nodes
(Wang, Pasupathy and Schmeiser, 2013). Each draw's interpolant is continuous and has the slope that
autodiff gives it, and its mean over the shift is the function under a symmetric kernel.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxpen._base.linalg import divide, dot
from jaxpen._base.tree import PyTree
from jaxpen._problem.box import Box, clip

_CURVATURE_REACH = 2
"""In spacings. The variance of a second difference falls as its square."""

Function = Callable[[PyTree, Array], Array]
"""From what is given, and a flat point."""


class Lattice(NamedTuple):
    spacings: Array
    shifts: Array
    """Uniform on the unit cube."""
    box: Box | None
    """Cells end at its faces, so nothing is read beyond."""


def interpolate(function: Function, given: PyTree, lattice: Lattice, x: Array) -> Array:
    """Return the interpolant of `function(given, ·)` at `x`."""
    corner, value, slopes = _read_cell(function, given, lattice, stop_gradient(x))
    curved = _curve(function, value.size, *stop_gradient((given, lattice)), x)
    return value + dot(x - corner, slopes) + curved


def _read_cell(
    function: Function, given: PyTree, lattice: Lattice, x: Array
) -> tuple[Array, Array, Array]:
    """Return the lowest node of the simplex about `x`, the value there, and the slopes."""
    spacings, shifts, box = stop_gradient(lattice)
    start = x - spacings * jnp.mod(x / spacings - shifts, 1)
    lower, upper = clip(start, box), clip(start + spacings, box)
    ranks = jnp.argsort(jnp.argsort(-divide(x - lower, upper - lower)))
    nodes = jnp.where(ranks[None] < np.arange(len(x) + 1)[:, None], upper[None], lower[None])
    values = jax.vmap(functools.partial(function, given))(nodes)
    return lower, values[0], divide(jnp.diff(values, axis=0)[ranks], (upper - lower)[:, None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _curve(function: Function, size: int, given: PyTree, lattice: Lattice, x: Array) -> Array:
    """Zero with no slope. It has the curvature that the mean has, and no interpolant."""
    return _tilt(function, size, given, lattice, x).sum(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tilt(function: Function, size: int, given: PyTree, lattice: Lattice, x: Array) -> Array:
    # Under `vmap` within a branch, a value must be batched wherever its tangent is.
    return jnp.zeros((1, size), x.dtype) * (lattice.shifts + lattice.spacings + x)[:, None]


@_curve.defjvp
def _(function: Function, size: int, primals: Any, changes: Any) -> tuple[Array, Array]:
    return _curve(function, size, *primals), dot(changes[-1], _tilt(function, size, *primals))


@_tilt.defjvp
def _(function: Function, size: int, primals: Any, changes: Any) -> tuple[Array, Array]:
    """Spall's (2000) estimate, from the slopes at two points on a random diagonal."""
    given, lattice, x = primals
    signs = jnp.where(jnp.mod(lattice.shifts * 2**12, 1) < 0.5, 1, -1)
    move = _CURVATURE_REACH * lattice.spacings * signs
    ends = jnp.stack([clip(x + move, lattice.box), clip(x - move, lattice.box)])
    after, before = jax.vmap(functools.partial(_read_cell, function, given, lattice))(ends)[2]
    inverse, turn = signs * divide(1, jnp.abs(ends[0] - ends[1])), after - before
    both = turn * dot(inverse, changes[-1]) + inverse[:, None] * dot(changes[-1], turn)[None]
    return _tilt(function, size, *primals), both / 2
