"""Indices out of range, for which JAX reads another entry or drops an update, and says nothing."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import is_host, on_host, xp
from jaxpen._base.keys import any_key, as_threefry, from_words, key_words
from jaxpen._base.placement import data_mesh
from jaxpen._base.tree import PyTree, is_key
from jaxpen._data.disk import is_streamed
from jaxpen._problem.box import clip, flat_box
from jaxpen._problem.dataflow import Dataflow, Place, is_indexing
from jaxpen._problem.every_row import EveryRow
from jaxpen._problem.index_ranges import Doubt, find_doubts
from jaxpen._problem.mistakes import index_error
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.stray_indices import find_stray_index
from jaxpen._problem.terms import Exact, outer_of
from jaxpen._problem.traced import Traced
from jaxpen._sources.batches import Batch, chunked_mean
from jaxpen._sources.passes import mean_of_draws
from jaxpen._sources.sources import Stream
from jaxpen._terms.compiled import TermGroup
from jaxpen._terms.row_limit import RowLimit
from jaxpen._terms.term import TermOracle

_DRAWS = 2**14


class _Parts(NamedTuple):
    """One entry for each of a term's functions."""

    fn: Any
    sample: Any
    outer: Any


def may_read_out_of_range(term: TermOracle) -> bool:
    """Return whether the term has an index that no check before the run has seen.

    On the host those are the ones that the parameters move, which makes the term nonsmooth.
    """
    term = term.table if isinstance(term, RowLimit) else term
    is_unseen = not is_host() or bool(term.smoothness)
    return is_unseen and has_doubtful_index(term.term)


def has_doubtful_index(term: Any) -> bool:
    """Return whether a traced term has an index that intervals do not show to be in range."""
    return any(_find_doubts(term, fixed_only=False))


def reads_out_of_range(term: TermOracle, x: Array, key: Array) -> Array:
    """Return whether the term's value at `x` rests on an index that is out of range.

    Every row of a table is evaluated, or 16,384 draws from `key`. Nothing is evaluated or compiled
    if the term's operations, and those of its arrays that are concrete, show that none can be.
    """
    term = term.table if isinstance(term, RowLimit) else term
    doubts = _find_doubts(term.term, fixed_only=False)
    return _blame(term, doubts, x, key).any() if any(doubts) else xp.asarray(False)


def refuse_stray_indices(problem: Problem, params: PyTree) -> None:
    """Raise if an index that the parameters do not move is out of range, and changes a term.

    `problem` is traced, and its arrays and `params` are concrete.
    """
    packing = Packing.of(params)
    for label, term in labelled_terms(problem):
        term = term.all_rows if isinstance(term, EveryRow) else term
        if not any(doubts := _find_doubts(term, fixed_only=True)):
            continue
        with on_host(packing.dtype):
            x = packing.flatten(params)
            # A start of zeros would hide an entry that multiplies a parameter.
            x = x + (1 + np.abs(x)) * np.random.default_rng(0).uniform(-0.1, 0.1, len(x))
            x = clip(x, flat_box(problem.bounds, packing.like))
            blamed = _blame(TermOracle(term, False, packing, None), doubts, x, any_key())
        if blamed.any():
            raise index_error(label, [*doubts.fn, *doubts.sample, *doubts.outer][blamed.argmax()])


def _find_doubts(term: Any, *, fixed_only: bool) -> _Parts:
    """Return one doubt for each place, or with `fixed_only` for each that does not move."""

    def doubts_of(function: Any, arguments: list[Any], moving: Any) -> list[Doubt]:
        if not isinstance(function, Traced) or not any(map(is_indexing, function.code.operations)):
            return []
        flow = Dataflow(function.code, function.constants)
        for node, leaf in zip(flow.inputs[::-1], arguments[::-1], strict=False):
            # Reading the extremes of these would take a pass over a disk, or gather the shards.
            node.known = None if is_streamed(leaf) or data_mesh(leaf) else leaf
        doubts = list({doubt.node.place: doubt for doubt in find_doubts(flow)}.values())
        moved = flow.reached_in_bodies(moving(flow)) if doubts and fixed_only else set()
        return [doubt for doubt in doubts if moved.isdisjoint(doubt.indices)]

    given = term.args if isinstance(term, Exact) else getattr(term, "data", None)
    return _Parts(
        doubts_of(term.fn, jax.tree.leaves(given, is_streamed), lambda flow: flow.first_argument),
        doubts_of(getattr(term, "sample", None), [], lambda flow: []),
        doubts_of(outer_of(term), [], lambda flow: [*flow.first_argument, flow.inputs[-1]]),
    )


def _blame(term: TermOracle, doubts: _Parts, x: Array, key: Array) -> Array:
    places = _Parts(*(tuple(doubt.node.place for doubt in part) for part in doubts))
    words = key_words(as_threefry(key) if is_key(key) else key)
    return TermGroup([term])(_stray_shares, places, x, words) > 0


def _stray_shares(terms: list[TermOracle], places: _Parts, x: Array, words: Array) -> Array:
    """Return for each place the share of the rows or draws in which it is to blame."""
    (oracle,), key = terms, from_words(words)
    term, source, params = oracle.term, oracle.source, oracle.packing.unflatten(x)

    def share(function: Traced, places: tuple[Place, ...], *args: PyTree) -> Array:
        return find_stray_index(function, places, *args).astype(x.dtype)

    def mean(batch_mean: Any) -> Array:
        if isinstance(source, Stream):
            return mean_of_draws(source, batch_mean, key, _DRAWS)
        return oracle.on_all_rows(batch_mean)

    def in_rows(batch: Batch | None) -> Array:
        in_row = functools.partial(share, term.fn, places.fn, params)
        if batch is None:
            return in_row(*[term.args] if isinstance(term, Exact) else [])
        return jax.vmap(in_row)(batch.rows).mean(0)

    def in_draws(start: Any, size: int) -> Array:
        keys = jax.random.split(jax.random.fold_in(key, start), size)
        return jax.vmap(functools.partial(share, term.sample, places.sample))(keys).mean(0)

    shares = [mean(in_rows)] if places.fn else []
    if places.sample and source is not None:
        shares.append(chunked_mean(in_draws, _DRAWS, source.chunk))
    if places.outer:
        means = mean(lambda batch: batch.mean(oracle.by_row(x, batch).astype(x.dtype)))
        means = means.astype(term.fn.code.outputs.dtype)
        shares.append(share(term.outer, places.outer, params, means))
    return jnp.concatenate(shares)
