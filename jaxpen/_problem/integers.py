"""With x64 off, JAX wraps NumPy's 64-bit integers round to 32 bits, and says nothing."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpen._base.float64 import has_x64
from jaxpen._base.tree import PyTree
from jaxpen._data.disk import DiskArray
from jaxpen._data.narrowed import find_original
from jaxpen._problem.dataflow import Dataflow
from jaxpen._problem.jaxpr_key import forget_copies, values_in
from jaxpen._problem.traced import Traced

# Smaller whole numbers are in nearly all code, and a wrapped one is seldom so small.
_LEAST_SUSPECT = 2**16


def would_wrap(value: Any) -> bool:
    if not isinstance(value, np.ndarray | np.generic | int) or has_x64():
        return False
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or array.itemsize < 8 or not array.size:
        return False
    limits = np.iinfo(f"{array.dtype.kind}4")
    return bool(array.min() < limits.min or array.max() > limits.max)


def refuse_wrapped_arguments(label: str, flow: Dataflow, arguments: PyTree) -> None:
    """`arguments` are the last of the function's. Those that it never reads may hold anything."""
    for leaf, node in zip(jax.tree.leaves(arguments)[::-1], flow.inputs[::-1], strict=False):
        if isinstance(leaf, DiskArray) and leaf.may_wrap and flow.depends_on([node]):
            leaf = np.array(leaf.survey[:2])
        if (extremes := find_original(leaf).extremes) is not None:
            leaf = extremes
        if would_wrap(leaf) and flow.depends_on([node]):
            raise _refusal(f"{label}: its data or arguments hold", leaf)


def refuse_wrapped_entries(label: str, entries: PyTree) -> None:
    for array in filter(would_wrap, jax.tree.leaves(entries)):
        raise _refusal(f"{label}: its sparse matrix holds", array)


def refuse_wrapped_constants(
    label: str, traced: Traced, function: Callable[..., Any], *args: PyTree
) -> None:
    """A trace holds only the wrapped values, so a suspect one is compared with a trace in x64."""
    if has_x64():
        return
    suspects = [np.asarray(value) for value in traced.numbers() if _is_suspect(value)]
    if not suspects:
        return
    try:
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
            wide = jax.make_jaxpr(lambda *args: function(*args))(*args)
    except Exception:
        # Code that works in 32 bits need not work in 64.
        return
    forget_copies(values_in(wide))
    for value in values_in(wide):
        if isinstance(value, jax.Array):
            continue
        # A scalar has already been converted to the dtype of what it meets.
        value = np.asarray(value)
        if not value.ndim and value.dtype.kind == "f" and 2**31 <= abs(value) < 2.0**63:
            value = value.astype(np.int64)
        if would_wrap(value) and any(_is_wrapped(narrow, value) for narrow in suspects):
            raise _refusal(f"{label} reads", value)


def _is_suspect(value: Any) -> bool:
    if isinstance(value, jax.Array):
        return False
    value = np.asarray(value)
    if value.ndim:
        return value.dtype in (np.int32, np.uint32)
    is_signed = value.dtype.kind in "if"
    return is_signed and _LEAST_SUSPECT <= abs(float(value)) <= 2**31 and value % 1 == 0


def _is_wrapped(narrow: np.ndarray, wide: np.ndarray) -> bool:
    return np.array_equal(narrow, wide.astype(f"{wide.dtype.kind}4").astype(narrow.dtype))


def _refusal(subject: str, value: Any) -> ValueError:
    largest = max(int(np.min(value)), int(np.max(value)), key=abs)
    return ValueError(
        f"{subject} the integer {largest:,}, which JAX would wrap round to 32 bits since its x64 "
        'mode is off. Convert with .astype(float), or call jax.config.update("jax_enable_x64", '
        "True) first."
    )
