"""What smoothing a term's jumps hides: on draws its bias, and on a table the rows' own values."""

import math
from typing import Any, NamedTuple

from jax import Array

from jaxpen._base.arrays import xp
from jaxpen._base.control import when
from jaxpen._base.linalg import dot
from jaxpen._nlp.flat import FlatProblem
from jaxpen._terms.moments import Moments
from jaxpen._terms.term import Linearization

_BIAS_SHARE = 0.5
"""Of the change from doubling the widths. A bias is a third of that change if it goes as their
square, as it does unless a nonlinear function follows the step."""


class Bias(NamedTuple):
    """An estimate of the smoothing's error, in size."""

    gradient: Array
    """Of the Lagrangian, in each parameter."""
    values: Array
    chunks: Array
    """Those that it read of each term."""


def with_own_values(flat: FlatProblem) -> FlatProblem:
    """Return `flat`, in which jumping draws have their true values and smoothed slopes."""
    drawn = {n: a for n, a in flat.jumps.items() if math.isinf(flat.terms[n].population)}
    counted = {n: setting._replace(is_counted=xp.array(True)) for n, setting in drawn.items()}
    return flat.vary(jumps=flat.jumps | counted) if drawn else flat


def estimate_bias(
    flat: FlatProblem, x: Array, moments: tuple[Moments, ...], weights: list[Array], key: Array
) -> Bias:
    """Return Richardson's estimate, from twice the widths on the draws that gave `moments`."""
    wider = flat.vary(jumps={n: a._replace(widths=2 * a.widths) for n, a in flat.jumps.items()})
    changes = [Linearization(xp.zeros(t.size, flat.dtype), 0 * x[None]) for t in flat.terms]
    gradient, chunks = 0 * x, [xp.int32(0)] * len(flat.terms)
    units, blanks = xp.ones((flat.spreads, flat.n), flat.dtype), wider.no_moments()
    for index, setting in flat.jumps.items():
        if math.isinf(flat.terms[index].population):

            def evaluate(_: Any, index: int = index) -> Linearization:
                rows: Any = wider.sequences[index]
                return rows.extend(x, blanks[index], moments[index].chunks, key, units).mean

            own = moments[index].mean
            wide = when(setting.is_on, evaluate, own)
            changes[index] = Linearization(wide.value - own.value, wide.jacobian - own.jacobian)
            gradient += dot(weights[index], changes[index].jacobian)
            chunks[index] = moments[index].chunks * setting.is_on
    values = xp.concatenate([change.value for change in changes])[1:]
    return Bias(_BIAS_SHARE * xp.abs(gradient), _BIAS_SHARE * xp.abs(values), xp.array(chunks))


def read_tables(flat: FlatProblem, x: Array, smoothed: list[Linearization]) -> dict[int, Array]:
    """Return the true value of each table whose jumps may be smoothed, by index."""
    tables = [n for n in flat.jumps if math.isfinite(flat.terms[n].population)]
    stated = flat.stated_jumps

    def read(index: int) -> Array:
        rows = stated.sequences[index]
        return (rows.whole(x) if rows else stated.unsampled_linearizations(x)[index]).value

    return {
        n: when(flat.jumps[n].is_on, lambda _, n=n: read(n), smoothed[n].value)  # type: ignore[misc]
        for n in tables
    }
