"""Where a term's derivatives can be other than zero, as `asdex` reads it from the operations.

`asdex` keeps a set of indices for each entry of each array, which a dense derivative would blow
up. So it is first asked about a few parameters only, and not at all about much dense data.
"""

import collections
import contextlib
import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxpen._base.arrays import in_jax
from jaxpen._base.extras import import_extra
from jaxpen._base.sparse_rows import Pattern
from jaxpen._base.tree import is_key
from jaxpen._oracles.sparse.folding import folded, may_be_dense
from jaxpen._oracles.term import TermOracle
from jaxpen._oracles.work import elements_touched

_FEW_PARAMETERS, _FEW_ENTRIES = 32, 2**10
_DENSE_SHARE = 0.2
_MOST_ENTRIES = 2**25
_MOST_ELEMENTS = 2**24
"""Of all the arrays that a term reads and computes. Each takes about a microsecond."""
_TRIED_PARAMETERS, _IGNORED_PARAMETERS = 32, 2
_KEPT_PATTERNS = 64

_FOUND: collections.OrderedDict[Any, "Pattern | NoPattern"] = collections.OrderedDict()
_LOCK = threading.Lock()


class NoPattern(NamedTuple):
    reason: str


def term_pattern(term: TermOracle, *, second: bool) -> Pattern | NoPattern:
    """That of the term's Jacobian, or of its Hessians if `second`, for any point and any row.

    Indices and zeros among the numbers that it reads shape the pattern, so they are in its key.
    """
    n = term.packing.size
    rows = n if second else term.size
    if n <= _FEW_PARAMETERS or rows * n <= _FEW_ENTRIES:
        return NoPattern("is small")
    numbers = [_as_numpy(leaf) for leaf in jax.tree.leaves(_code_and_arguments(term))]
    if sum(
        np.count_nonzero(a) for a in numbers if a.dtype.kind == "f"
    ) > _DENSE_SHARE * rows * n + 4 * (rows + n):
        return NoPattern("reads a dense matrix")
    if elements_touched(term.term.fn.code) + sum(a.size for a in numbers) > _MOST_ELEMENTS:
        return NoPattern("computes too many numbers to follow, as a large matrix product does")
    digest = hashlib.blake2b()
    for array in numbers:
        digest.update(array.tobytes())
    key = term.term.fn.code, term.packing, second, digest.digest()
    with _LOCK:
        found = _FOUND.pop(key, None) or _detected(term, second)
        _FOUND[key] = found
        while len(_FOUND) > _KEPT_PATTERNS:
            _FOUND.popitem(last=False)
    return found


def _code_and_arguments(term: TermOracle) -> Any:
    return term.term if term.source is None else term.term.fn


def _as_numpy(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _zeros_like(shape: Any) -> Any:
    return (jnp if is_key(shape) else np).zeros(shape.shape, shape.dtype)


def _detected(term: TermOracle, second: bool) -> Pattern | NoPattern:
    asdex, n = import_extra("asdex", extra="sparse"), term.packing.size
    # Only their shapes are read.
    shapes, structure = jax.tree.flatten(term.source and term.source.row)
    x, row = np.zeros(n, term.dtype), list(map(_zeros_like, shapes))

    def value(x: Array, *row: Array) -> Array:
        params = term.packing.unflatten(x)
        found = (
            term.term(params)
            if term.source is None
            else term.term.fn(params, jax.tree.unflatten(structure, row))
        )
        return jnp.ravel(found).astype(x.dtype)

    def slope(x: Array, *row: Array) -> Array:
        return jax.grad(lambda x: value(x, *row).sum())(x)

    try:
        with in_jax(), _no_collection():
            traced, rows = folded(slope if second else value, x, *row), n if second else term.size
            function = jaxpr_as_fun(traced)
            if rows * n > _MOST_ENTRIES / 16 and may_be_dense(traced.jaxpr):
                entries = _estimated_entries(asdex, function, x, row)
                if entries > min(_DENSE_SHARE * rows * n, _MOST_ENTRIES):
                    return NoPattern("has entries that depend on most of the parameters")
            found = asdex.jacobian_sparsity(function, x, *row)
    except (NotImplementedError, ValueError, TypeError) as error:
        cause = str(error).partition(". ")[0]
        return NoPattern(f"has an operation whose pattern is unknown ({cause})")
    mask = scipy.sparse.coo_array((np.ones(found.nnz, bool), (found.rows, found.cols)), found.shape)
    return Pattern(mask + mask.T if second else mask)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Python's collector would walk `asdex`'s many sets again and again, and they hold no cycle."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _estimated_entries(asdex: Any, function: Callable[..., Array], x: Any, row: Any) -> float:
    """From evenly spread columns, less the longest: a few dense ones do no harm."""
    (n,), count = x.shape, _TRIED_PARAMETERS
    gap = n // count

    def of_few(few: Array, x: Array, *row: Array) -> Array:
        spread = [(gap // 2, n - gap // 2 - gap * (count - 1) - 1, gap - 1)]
        return function(x + jax.lax.pad(few, np.zeros((), x.dtype), spread), *row)

    found = asdex.jacobian_sparsity(of_few, x[:count], x, *row)
    return n * np.sort(np.bincount(found.cols, minlength=count))[:-_IGNORED_PARAMETERS].mean()
