"""A sampled term whose rows jump as the parameters move: its smoothed form, and that form's widths.

Simple steps are relaxed where they stand, at any number of parameters. An `Expectation` with any
other, as in a loop or a discrete draw, is interpolated on a lattice.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import in_jax, is_host, xp
from jaxpen._base.keys import any_key
from jaxpen._base.linalg import divide, irregular
from jaxpen._base.tree import PyTree, refuse_derivatives
from jaxpen._problem.box import Box, clip
from jaxpen._problem.interpolation import Lattice, interpolate
from jaxpen._problem.jumps import Steps, needs_lattice, steps_to_smooth
from jaxpen._problem.packing import Packing
from jaxpen._problem.relaxation import call_relaxed
from jaxpen._problem.traced import Traced, trace
from jaxpen._sources.batches import Batch
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.spread import estimate_spread
from jaxpen._terms.term import TermOracle

_FIRST_SHARE, LAST_SHARE, LEAST_SHARE = 2.0, 0.5, 2.0**-24
"""Of their scales: the widths on draws. Beyond the second, doubling says little of the bias."""
_LATTICE_SCALE = 0.4
"""Of a parameter's size."""
_TABLE_SHARE = 1.5
"""Of spread·rows^(−1/5): about half of Silverman's rule for this kernel."""
_PILOT_ROWS, _PILOT_ENTRIES = (2**7, 2**11), 2**20
_NARROWING, _TABLE_WIDENING = 8, 16
_HALVINGS = 16


class JumpWidths(NamedTuple):
    """The smoothing of one term's jumps."""

    is_on: Array
    widths: Array
    """For each entry of each step, or for a lattice each parameter's spacing."""
    shifts: Array
    """Added to a table's constraint, to make up for the smoothing."""
    is_counted: Array
    """Whether the values are the term's own, and only the slopes are smoothed."""


def no_widths(term: TermOracle, dtype: Any) -> JumpWidths:
    steps = steps_to_smooth(term.term)
    assert isinstance(steps, Steps)
    size = term.packing.size if steps.shapes is None else sum(map(math.prod, steps.shapes.values()))
    shifts = xp.zeros(term.size * takes_shifts(term), dtype)
    return JumpWidths(xp.array(False), xp.ones(size, dtype), shifts, xp.array(False))


def first_share(term: TermOracle) -> float:
    if needs_lattice(term.term):
        return LAST_SHARE
    return _FIRST_SHARE if math.isinf(term.population) else 1


def takes_shifts(term: TermOracle) -> bool:
    return math.isfinite(term.population) and not term.is_objective


def smooth_jumps(term: TermOracle, box: Box | None, setting: JumpWidths) -> Any:
    """Return the traced term under this `setting`. Other widths compile nothing new."""
    is_host_side = is_host()
    if is_host_side and not setting.is_on:
        return term.term
    # As arrays they are arguments of the programs.
    arrays = [xp.atleast_1d(xp.asarray(a)).astype(term.dtype) for a in setting]
    arrays = jax.device_put(arrays) if is_host_side else arrays
    box = box and Box(*(xp.asarray(side).astype(term.dtype) for side in box))
    stated, outputs = term.term, term.term.fn.code.outputs

    def add_shifts(value: Array) -> Array:
        return value + arrays[2].reshape(value.shape) if takes_shifts(term) else value

    def evaluate(params: PyTree, row: Any) -> Array:
        def plain() -> Array:
            return stated.fn(params, row).astype(term.dtype)

        def smoothed() -> Array:
            value = _call_smoothed(term, box, arrays[1], params, row).astype(term.dtype)
            surplus = jax.lax.stop_gradient(jnp.where(arrays[3][0] != 0, value - plain(), 0))
            value = (value - surplus.reshape(value.shape)).reshape(outputs.shape)
            return value if stated.outer else add_shifts(value)

        return smoothed() if is_host_side else jax.lax.cond(arrays[0][0] != 0, smoothed, plain)

    with in_jax():
        fn = trace(evaluate, *stated.fn.code.arguments).at(stated.fn.site)
        outer = stated.outer
        if outer and takes_shifts(term):
            outer = trace(lambda *given: add_shifts(stated.outer(*given)), *outer.code.arguments)
    return dataclasses.replace(stated, fn=fn, outer=outer)


def _call_smoothed(
    term: TermOracle, box: Box | None, widths: Array, params: PyTree, row: Any
) -> Array:
    fn, packing = term.term.fn, term.packing
    if not needs_lattice(term.term):
        return call_relaxed(fn, widths, params, row)[0]
    x, lattice = packing.flatten(params), Lattice(widths, row[1], box)
    value = interpolate(_FlatCall(packing), (fn, row), lattice, x)
    return value.reshape(fn.code.outputs.shape)


@dataclasses.dataclass(frozen=True)
class _FlatCall:
    packing: Packing

    def __call__(self, given: tuple[Traced, PyTree], x: Array) -> Array:
        return given[0](self.packing.unflatten(x), given[1]).astype(x.dtype).ravel()


def measure_scales(term: TermOracle, box: Box | None, x: Array, sizes: Array) -> Array:
    """Return what the widths at `x` are a share of. A table's are its widths, in powers of two."""
    if needs_lattice(term.term):
        sizes = sizes if box is None else xp.minimum(sizes, box.upper - box.lower)
        longest = _LATTICE_SCALE * xp.where(sizes > 0, sizes, 1)
        return TermGroup([term])(_straight_moves, None, x, longest, box)
    spreads = TermGroup([term])(_spread_leads, None, x, sizes)
    if math.isinf(term.population):
        return spreads
    widths = xp.where(spreads > 0, _TABLE_SHARE * spreads * term.population**-0.2, 1)
    return (spreads > 0) * 2 ** xp.round(xp.log2(widths))


def has_jumps(term: TermOracle, box: Box | None, x: Array, widths: Array) -> Array:
    """Return whether rows jump near `x`, and do not only join their pieces.

    The mean square of what smoothing changes goes as the width at a jump, and as its cube at a kink
    or a join. A table's few rows may lie on their kinks, so it must pass a harder test.
    """
    widths = widths * LAST_SHARE / first_share(term) if math.isinf(term.population) else widths
    wider = _TABLE_WIDENING if math.isfinite(term.population) else 1
    pair = xp.stack([wider * widths, widths / _NARROWING])
    wide, narrow = TermGroup([term])(_change_by_smoothing, None, x, pair, box)
    least = wide * (wider * _NARROWING) ** (-2 if wider == 1 else -1.5)
    is_found = (narrow > xp.maximum(least, (1e3 * np.finfo(term.dtype).eps) ** 2)).any()
    steps: Any = steps_to_smooth(term.term)
    # With no draw near, nothing tells, and only smoothing could lead off a plateau.
    return is_found | (~wide.any() & (wider == 1 and bool(steps.shapes) and not steps.may_be_joins))


def _pilot(term: TermOracle, entries: int) -> Batch:
    """Fixed rows, so that the widths depend on the point alone."""
    assert term.source is not None
    fitting = min(_PILOT_ENTRIES // entries, term.source.capacity.fitting())
    rows = int(min(np.clip(fitting, *_PILOT_ROWS), term.population))
    return term.source.read(term.source.cursor(any_key(), 0, 0, rows), rows)[0]


def _spread_leads(terms: list[TermOracle], _: None, x: Array, sizes: Array) -> Array:
    (term,) = terms
    ones = no_widths(term, x.dtype).widths
    batch = _pilot(term, len(ones))

    def spread_at(x: Array) -> Array:
        relaxed = functools.partial(call_relaxed, term.term.fn, ones, term.packing.unflatten(x))
        leads = jax.vmap(relaxed)(batch.rows)[1]
        weights = (jnp.abs(leads) < 2.0**49).astype(x.dtype)
        if batch.weights is not None:
            weights *= batch.weights[:, None]
        spread, rounding = estimate_spread(leads, weights)
        is_clear = spread > rounding
        if math.isinf(term.population):
            # From far off, the first width must reach the draws.
            spread = jnp.maximum(spread, jnp.abs(leads).min(0))
        return jnp.where(is_clear, spread, 0)

    # At zero, every row of a linear rule has the same lead.
    here, beside = jax.vmap(spread_at)(jnp.stack([x, x + sizes * irregular(len(x), 0, x.dtype)]))
    return refuse_derivatives(jnp.where(here > 0, here, beside))


def _straight_moves(
    terms: list[TermOracle], _: None, x: Array, longest: Array, box: Box | None
) -> Array:
    """Return for each parameter a move over which the mean bends by less than the draws scatter."""
    (term,) = terms
    batch = _pilot(term, _PILOT_ENTRIES)
    rows = term.by_row(x, batch).astype(x.dtype)
    halves = 2.0 ** -np.arange(_HALVINGS, dtype=x.dtype)

    def is_bent(move: Array) -> Array:
        # Beside a bound the three points slide away from it.
        centre = clip(clip(x + move, box) - 2 * move, box) + move
        points = jax.vmap(clip, (0, None))(
            centre[None] + np.arange(-1, 2)[:, None] * move[None], box
        )
        means = jax.vmap(term.by_row, (0, None))(points, batch).astype(x.dtype).mean(1)
        scatter = rows.std(0)
        return ((scatter > 0) & ~(jnp.abs(jnp.diff(means, 2, axis=0)[0]) <= 2 * scatter)).any()

    moves = (halves[:, None, None] * jnp.diag(longest)[None]).reshape(-1, len(x))
    bent = jax.lax.map(is_bent, moves).reshape(_HALVINGS, len(x))
    return refuse_derivatives(longest * jnp.where(bent, halves[:, None] / 2, 1).min(0))


def _change_by_smoothing(
    terms: list[TermOracle], _: None, x: Array, widths: Array, box: Box | None
) -> Array:
    """Return each entry's mean square change under each row of `widths`, over its own size."""
    (term,) = terms
    batch = _pilot(term, widths.shape[1] ** (1 + needs_lattice(term.term)))
    params, plain = term.packing.unflatten(x), term.by_row(x, batch).astype(x.dtype)

    def change(widths: Array) -> Array:
        smoothed = jax.vmap(functools.partial(_call_smoothed, term, box, widths, params))(
            batch.rows
        )
        return jnp.nan_to_num((smoothed.reshape(plain.shape) - plain) ** 2, posinf=0).mean(0)

    changes = jax.lax.map(change, widths)
    size = jnp.nan_to_num(plain**2, posinf=0).mean(0) + changes[0]
    return refuse_derivatives(divide(changes, size[None]))
