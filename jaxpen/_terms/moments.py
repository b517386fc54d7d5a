"""Means of a sampled term's linearisation, with the spread that gives their standard errors."""

from typing import Any, NamedTuple

from jax import Array

from jaxpen._base.arrays import working_dtype, xp
from jaxpen._base.linalg import divide, dot
from jaxpen._sources.sobol import REPLICATES
from jaxpen._terms.term import Linearization, TermOracle

_DOUBT = 2
"""On a variance from the replicates. It covers Student's correction down to a rate of 1e-5."""


class Entries(NamedTuple):
    """Sums over groups of rows, for each entry of the Jacobian and, in a last column, the value."""

    spread: Array
    """Of the squared deviation."""
    magnitude: Array
    """Of the absolute value."""


class Replicates(NamedTuple):
    """The sums over each replicate's groups, laid out as in `Entries`."""

    sums: Array
    x_scale: Array
    """That of each set of units."""


class Moments(NamedTuple):
    """What the first `chunks` chunks of a term's sample say at one point."""

    chunks: Array
    mean: Linearization
    value_spread: Array
    """The sum over groups of rows of the value's squared deviation, of shape (k,)."""
    jacobian_spread: Array
    """The same for products of the Jacobian's rows, of shape (k, k), in each set of units."""
    entries: Entries | None = None
    """Only in a problem with an expectation."""
    replicates: Replicates | None = None
    """Only for stratified draws, whose groups' errors cancel more than their spread shows."""


def no_moments(term: TermOracle, spreads: int, jacobian: Any = None) -> Moments:
    k, spread = term.size, term.size if term.source and jacobian is None else 0

    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, working_dtype(term.dtype))

    mean = Linearization(zeros(k), zeros(k, term.packing.size) if jacobian is None else jacobian)
    entries = Entries(*zeros(2, k, term.packing.size + 1)) if spreads > 1 and spread else None
    moments = Moments(xp.int32(0), mean, zeros(spread), zeros(spreads, spread, spread), entries)
    if not term.has_replicates:
        return moments
    n = term.packing.size
    return moments._replace(replicates=Replicates(zeros(REPLICATES, k, n + 1), zeros(spreads, n)))


def merge_moments(old: Moments, new: Moments, groups: int, x_scale: Array) -> Moments:
    """The moments of both samples, with `groups` to a chunk (Chan, Golub and LeVeque, 1979)."""
    chunks, dtype = old.chunks + new.chunks, old.value_spread.dtype
    share = divide(new.chunks.astype(dtype), chunks.astype(dtype))
    weight = groups * old.chunks.astype(dtype) * share
    value, jacobian = new.mean.value - old.mean.value, new.mean.jacobian - old.mean.jacobian
    scaled, entries = jacobian[None] * x_scale[:, None], None
    if old.entries and new.entries:
        between = weight * xp.concatenate([jacobian, value[:, None]], axis=1) ** 2
        spread = old.entries.spread + new.entries.spread + between
        entries = Entries(spread, old.entries.magnitude + new.entries.magnitude)
    replicates = None
    if old.replicates and new.replicates:
        replicates = Replicates(old.replicates.sums + new.replicates.sums, x_scale)
    return Moments(
        chunks,
        Linearization(old.mean.value + share * value, old.mean.jacobian + share * jacobian),
        old.value_spread + new.value_spread + weight * value * value,
        old.jacobian_spread + new.jacobian_spread + dot(weight * scaled, scaled.swapaxes(1, 2)),
        entries,
        replicates,
    )


def variances(
    moments: Moments, groups: int, multipliers: Array, x_scale: int
) -> tuple[Array, Array]:
    """The variance of each mean value, and the trace of the covariance of the mean Jᵀλ."""
    count = moments.chunks.astype(multipliers.dtype) * groups
    scale = divide(1, count * (count - 1))
    force = dot(multipliers, dot(moments.jacobian_spread[x_scale], multipliers))
    by_groups = scale * xp.maximum(moments.value_spread, 0), scale * xp.maximum(force, 0)
    if moments.replicates is None:
        return by_groups
    errors = replicate_errors(moments)
    forces = dot(multipliers, errors[..., :-1]) * moments.replicates.x_scale[x_scale][None]
    return (
        combine_variances(by_groups[0], (errors[..., -1] ** 2).sum(0), moments.chunks),
        combine_variances(by_groups[1], (forces**2).sum(), moments.chunks),
    )


def replicate_errors(moments: Moments) -> Array:
    """Return the replicates' deviations, scaled so that their squares add up to a variance."""
    assert moments.replicates is not None
    sums = moments.replicates.sums
    scale = moments.chunks.astype(sums.dtype) * (REPLICATES * (REPLICATES - 1)) ** 0.5
    return (sums - sums.mean(0, keepdims=True)) * divide(1, scale)


def combine_variances(by_groups: Array, by_replicates: Array, chunks: Array) -> Array:
    """Return the variance of a mean of stratified draws, from its two estimates.

    The groups are many, but overstate it. The replicates are few, so they are believed only where
    they clearly differ. They may all agree at a step that lies between the same two strata, so the
    variance is never taken to fall faster than the square of the sample.
    """
    least = divide(by_groups, 4 * chunks.astype(by_groups.dtype))
    return xp.maximum(xp.minimum(by_groups, _DOUBT * by_replicates + least), by_replicates / _DOUBT)
