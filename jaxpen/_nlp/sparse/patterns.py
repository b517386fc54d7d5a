"""Where a term's derivatives can be other than zero, and the test of that against a product."""

import collections
import contextlib
import hashlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import in_jax
from jaxpen._base.linalg import epsilon, irregular
from jaxpen._base.sparse_rows import Pattern
from jaxpen._base.tree import is_key
from jaxpen._nlp.sparse.index_sets import TooDense
from jaxpen._nlp.sparse.linear_rules import MOST_ELEMENTS
from jaxpen._nlp.sparse.propagation import Propagation
from jaxpen._sources.work import elements_touched
from jaxpen._terms.row_limit import RowLimit
from jaxpen._terms.term import TermOracle

_FEW_PARAMETERS, _FEW_ENTRIES = 32, 2**10
_DENSE_SHARE = 0.2
_ALWAYS_FOLLOWED_ENTRIES, _MOST_ENTRIES = 2**21, 2**25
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
    if not isinstance(term, RowLimit):
        return _find_pattern(term, rows, second)
    # A working set changes its rows, so each slot has the entries that any row might.
    found = _find_pattern(term.table, rows, second)
    if second or isinstance(found, NoPattern):
        return found
    is_read = np.bincount(found.columns, minlength=n) > 0
    if is_read.mean() > _DENSE_SHARE:
        return NoPattern("may read most of the parameters")
    return Pattern(np.broadcast_to(is_read, (rows, n)))


def _find_pattern(term: TermOracle, rows: int, second: bool) -> Pattern | NoPattern:
    n = term.packing.size
    numbers = [_as_numpy(leaf) for leaf in jax.tree.leaves(_code_and_arguments(term))]
    if sum(
        np.count_nonzero(a) for a in numbers if a.dtype.kind == "f"
    ) > _DENSE_SHARE * rows * n + 4 * (rows + n):
        return NoPattern("reads a dense matrix")
    if elements_touched(term.term.fn.code) + sum(a.size for a in numbers) > MOST_ELEMENTS:
        return NoPattern("computes too many numbers to follow, as a large matrix product does")
    digest = hashlib.blake2b()
    for array in numbers:
        digest.update(array.tobytes())
    key = term.term.fn.code, term.packing, second, digest.digest()
    with _LOCK:
        found = _FOUND.pop(key, None) or _detect_pattern(term, second)
        _FOUND[key] = found
        while len(_FOUND) > _KEPT_PATTERNS:
            _FOUND.popitem(last=False)
    return found


def _code_and_arguments(term: TermOracle) -> Any:
    return term.term if term.source is None else term.term.fn


def _as_numpy(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _detect_pattern(term: TermOracle, second: bool) -> Pattern | NoPattern:
    n, size = term.packing.size, term.size
    row, structure = jax.tree.flatten(term.source and term.source.row)
    # With equal weights, the curvatures of g and of -g would cancel.
    weights = (2 + irregular(size, 0, np.float64)).astype(term.dtype)

    def value(x: Array, row: Any) -> Array:
        params = term.packing.unflatten(x)
        if term.source is None:
            return jnp.ravel(term.term(params)).astype(x.dtype)
        return jnp.ravel(term.term.fn(params, jax.tree.unflatten(structure, row))).astype(x.dtype)

    def forward(vector: Array, x: Array, *row: Array) -> Array:
        slope = jax.grad(lambda x: (weights * value(x, row)).sum())
        return jax.jvp(slope if second else lambda x: value(x, row), (x,), (vector,))[1]

    def reverse(vector: Array, x: Array, *row: Array) -> Array:
        return jax.vjp(lambda x: value(x, row), x)[1](vector)[0]

    entries = _DENSE_SHARE * n * (n if second else size)
    most, unknown = int(np.clip(entries, _ALWAYS_FOLLOWED_ENTRIES, _MOST_ENTRIES)), list[str]()

    def read_mask(product: Callable[..., Array], length: int) -> Any:
        vectors = (jax.ShapeDtypeStruct((k,), term.dtype) for k in (length, n))
        with in_jax(), contextlib.suppress(TooDense):
            return Propagation(length, most, unknown).find_mask(product, *vectors, *row)

    try:
        mask = read_mask(forward, n)
        if "custom_lin" in unknown and not second:
            # A jax.custom_vjp function has no forward mode.
            unknown.clear()
            mask = read_mask(reverse, size)
            mask = None if mask is None else mask.T
    except (NotImplementedError, ValueError, TypeError) as error:
        cause = str(error).partition(". ")[0]
        return NoPattern(f"has a derivative that cannot be traced ({cause})")
    if mask is None:
        cause = f", by way of `{unknown[0]}`" if unknown else ""
        return NoPattern(f"has entries that depend on most of the parameters{cause}")
    return Pattern(mask + mask.T if second else mask)


def reproduces(matrix: Any, probe: Any, product: Any, floor: float) -> bool:
    """Return whether `matrix @ probe` is the true `product`, wherever that is finite.

    Parts that cancel within a row leave their rounding, which may be all that the row has. So each
    row may also miss by `floor`.
    """
    allowed = epsilon(probe) ** 0.4 * (abs(matrix) @ np.abs(probe)) + floor
    return not (np.isfinite(product) & (np.abs(matrix @ probe - product) > allowed)).any()
