"""`jax_debug_nans` and `jax_debug_infs`, made to stop at the user's NaN and at no other.

The solver holds NaN for what it does not know yet, and tries points outside a term's domain.
"""

import contextlib
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpen._base.keys import any_key
from jaxpen._base.tree import PyTree
from jaxpen._data.disk import DiskArray
from jaxpen._problem.advice import advising
from jaxpen._problem.forms import row_count, with_rows_alone
from jaxpen._problem.problem import Problem, unwrapped_terms
from jaxpen._problem.terms import Expectation, FiniteSum

_CHUNK_ROWS, _CHUNKS_OF_DRAWS = 1024, 64


def is_debugging() -> bool:
    return jax.config.jax_debug_nans or jax.config.jax_debug_infs  # type: ignore[attr-defined]


@contextlib.contextmanager
def not_debugging() -> Iterator[None]:
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


def raise_at_nan(problem: Problem, params: PyTree) -> None:
    """Evaluate the user's own functions operation by operation, so that JAX names the line."""
    for label, term in unwrapped_terms(problem):
        with advising(label):
            if not isinstance(term, FiniteSum | Expectation):
                _differentiate(term, params)
                continue
            term = with_rows_alone(term) if isinstance(term, FiniteSum) else term
            for rows in _chunks(term):
                _differentiate(jax.vmap(term.fn, (None, 0)), params, rows)


def _differentiate(function: Any, params: PyTree, *rows: PyTree) -> None:
    def total(params: PyTree) -> Any:
        return sum(jnp.sum(a, dtype=float) for a in jax.tree.leaves(function(params, *rows)))

    total(params)
    try:
        jax.grad(total)(params)
    except ValueError:
        # A while_loop has no reverse mode.
        jax.jacfwd(total)(params)


def _chunks(term: FiniteSum | Expectation) -> Iterator[PyTree]:
    if isinstance(term, Expectation):
        for keys in jax.random.split(any_key(), (_CHUNKS_OF_DRAWS, _CHUNK_ROWS)):
            yield jax.vmap(term.sample)(keys)
        return
    whole = term.data, term.weights
    whole = jax.tree.map(lambda a: a if isinstance(a, DiskArray) else np.asarray(a), whole)
    for first in range(0, row_count(term.data), _CHUNK_ROWS):
        rows, weights = jax.tree.map(itemgetter(slice(first, first + _CHUNK_ROWS)), whole)
        yield rows if weights is None else jax.tree.map(itemgetter(weights > 0), rows)
