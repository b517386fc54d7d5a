"""Where a term's derivatives can be other than zero, and the test of that against a product."""

import collections
import contextlib
import hashlib
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import in_jax, on_host, xp
from jaxpen._base.linalg import epsilon, irregular
from jaxpen._base.sparse_rows import Pattern
from jaxpen._base.tree import is_key, is_readable
from jaxpen._nlp.sparse.index_sets import TooDense
from jaxpen._nlp.sparse.linear_rules import MOST_ELEMENTS
from jaxpen._nlp.sparse.propagation import Propagation
from jaxpen._sources.work import elements_touched
from jaxpen._terms.row_limit import RowLimit
from jaxpen._terms.term import TermOracle

_FEW_PARAMETERS = 16
_FEW_NUMBERS = 64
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
    if n <= _FEW_PARAMETERS:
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
    n, leaves = term.packing.size, jax.tree.leaves(_code_and_arguments(term))
    numbers = [_as_numpy(leaf) if is_readable(leaf) else None for leaf in leaves]
    reals = [a for a in numbers if a is not None and a.dtype.kind == "f"]
    if sum(map(np.count_nonzero, reals)) > _DENSE_SHARE * rows * n + 4 * (rows + n):
        return NoPattern("reads a dense matrix")
    if elements_touched(term.term.fn.code) + sum(map(np.size, leaves)) > MOST_ELEMENTS:
        return NoPattern("computes too many numbers to follow, as a large matrix product does")
    # A controller's state and weights change from call to call, and seldom shape a pattern.
    small = {id(a) for a in reals if a.size <= _FEW_NUMBERS}
    found = _recall_pattern(term, [None if id(a) in small else a for a in numbers], second)
    if small and isinstance(found, NoPattern):
        found = _recall_pattern(term, numbers, second)
    unread = (leaf for leaf, a in zip(leaves, numbers, strict=True) if a is None)
    if isinstance(found, NoPattern) and any(jnp.issubdtype(a.dtype, np.integer) for a in unread):
        return NoPattern(
            f"{found.reason}. Indices shape a pattern only as NumPy arrays, not traced"
        )
    return found


def _recall_pattern(term: TermOracle, numbers: list[Any], second: bool) -> Pattern | NoPattern:
    digest = hashlib.blake2b()
    for array in numbers:
        digest.update(b"?" if array is None else b"=" + array.tobytes())
    key = term.term.fn.code, term.packing, second, digest.digest()
    with _LOCK:
        found = _FOUND.pop(key, None) or _detect_pattern(term, numbers, second)
        _FOUND[key] = found
        while len(_FOUND) > _KEPT_PATTERNS:
            _FOUND.popitem(last=False)
    return found


def _code_and_arguments(term: TermOracle) -> Any:
    return term.term if term.source is None else term.term.fn


def _as_numpy(leaf: Any) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def _detect_pattern(term: TermOracle, numbers: list[Any], second: bool) -> Pattern | NoPattern:
    """Return the pattern for any value of the leaves whose `numbers` are None."""
    n, size, row = term.packing.size, term.size, term.source and term.source.row
    leaves, structure = jax.tree.flatten((_code_and_arguments(term), row))
    known = [leaf if a is not None else None for leaf, a in itertools.zip_longest(leaves, numbers)]
    pairs = zip(leaves, known, strict=True)
    others = [jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf, a in pairs if a is None]
    # With equal weights, the curvatures of g and of -g would cancel.
    with on_host(np.float64):
        weights = (2 + irregular(size, 0, np.float64)).astype(term.dtype)

    def value(x: Array, given: Any) -> Array:
        each = iter(given)
        function, row = jax.tree.unflatten(
            structure, [next(each) if a is None else a for a in known]
        )
        arguments = [] if term.source is None else [row]
        return jnp.ravel(function(term.packing.unflatten(x), *arguments)).astype(x.dtype)

    def forward(vector: Array, x: Array, *given: Array) -> Array:
        slope = jax.grad(lambda x: (weights * value(x, given)).sum())
        return jax.jvp(slope if second else lambda x: value(x, given), (x,), (vector,))[1]

    def reverse(vector: Array, x: Array, *given: Array) -> Array:
        return jax.vjp(lambda x: value(x, given), x)[1](vector)[0]

    entries = _DENSE_SHARE * n * (n if second else size)
    most, unknown = int(np.clip(entries, _ALWAYS_FOLLOWED_ENTRIES, _MOST_ENTRIES)), list[str]()

    def read_mask(product: Callable[..., Array], length: int) -> Any:
        vectors = (jax.ShapeDtypeStruct((k,), term.dtype) for k in (length, n))
        with in_jax(), jax.core.eval_context(), contextlib.suppress(TooDense):
            return Propagation(length, most, unknown).find_mask(product, *vectors, *others)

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


def reproduces(found: Array, magnitudes: Array, product: Array, floor: Any) -> Any:
    """Return whether a product that was `found` by a pattern is the true one, where that is finite.

    Parts that cancel within a row leave their rounding, which may be all that the row has. So each
    row may also miss by `floor`.
    """
    allowed = epsilon(found) ** 0.4 * magnitudes + floor
    return ~(xp.isfinite(product) & (xp.abs(found - product) > allowed)).any()
