"""Oracle counters that stay exact past 2³¹ without 64-bit integers."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpen._base.arrays import is_host, xp

_FIELDS = ("samples", "gradients", "values", "jacobians", "check_samples")
# Products of two 15-bit digits, and their sums, fit in a uint32.
_BITS, _DIGITS = 15, 4
_BASE = 1 << _BITS
_MASK = _BASE - 1
_SHIFTS = _BITS * np.arange(_DIGITS, dtype=np.int64)
_PLACES = 1 << _SHIFTS
LARGEST_COUNT = _BASE**_DIGITS - 1


def to_digits(number: int) -> np.ndarray:
    """`number` in the counters' format, least significant digit first."""
    return (min(number, LARGEST_COUNT) >> _SHIFTS & _MASK).astype(np.uint32)


def difference(a: ArrayLike, b: ArrayLike) -> Array:
    """`a - b` for numbers in digits, as a float32 that is exact below 2²⁴ and has the true sign."""
    if is_host():
        return (np.subtract(a, b, dtype=np.int64) @ _PLACES).astype(np.float32)
    by_digit = xp.asarray(a, np.float32) - xp.asarray(b, np.float32)
    total = by_digit[..., -1]
    for place in reversed(range(_DIGITS - 1)):
        total = total * _BASE + by_digit[..., place]
    return total


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Counts:
    """The work done so far.

    Each counter reads as a Python integer, or a NumPy int64 array for a batch of runs. While being
    traced it is a JAX array: int64 with x64 on, and otherwise float32.
    """

    _digits: Array

    @classmethod
    def zero(cls) -> "Counts":
        """The counts that a method starts from."""
        return cls(xp.zeros((len(_FIELDS), _DIGITS), np.uint32))

    @property
    def samples(self) -> Any:
        """Rows drawn or visited, summed over the terms. Every visit counts."""
        return self._read("samples")

    @property
    def gradients(self) -> Any:
        """Per-sample evaluations of the objective's gradient."""
        return self._read("gradients")

    @property
    def values(self) -> Any:
        """Per-sample evaluations of a constraint term."""
        return self._read("values")

    @property
    def jacobians(self) -> Any:
        """Per-sample evaluations of a constraint term's Jacobian."""
        return self._read("jacobians")

    @property
    def check_samples(self) -> Any:
        """Rows that only checked a point and steered nothing."""
        return self._read("check_samples")

    def _read(self, field: str) -> Any:
        row = _FIELDS.index(field)
        if not isinstance(self._digits, jax.core.Tracer):
            total = np.asarray(self._digits)[..., row, :] @ _PLACES
            return total if total.ndim else int(total)
        dtype = jnp.int64 if jax.dtypes.canonicalize_dtype(np.int64) == np.int64 else jnp.float32
        places = _PLACES.astype(dtype)
        return jnp.sum(self._digits[..., row, :].astype(dtype) * places, axis=-1)

    def __repr__(self) -> str:
        if not isinstance(self._digits, jax.Array | np.ndarray):
            return f"Counts({self._digits!r})"
        return f"Counts({', '.join(f'{field}={self._read(field)}' for field in _FIELDS)})"


class Work(NamedTuple):
    times: Any
    """It may be traced, and is below 2³¹."""
    amounts: Mapping[str, int]


def charge(counts: Counts, times: ArrayLike = 1, **amounts: int) -> Counts:
    """`counts` after `times` rounds of the work in `amounts`."""
    return charge_all(counts, [Work(times, amounts)])


def charge_all(counts: Counts, work: Sequence[Work]) -> Counts:
    """Several charges at once, which compile to much less than a chain of them."""
    if is_host():
        added: Any = dict.fromkeys(_FIELDS, 0)
        for times, amounts in work:
            for field, amount in amounts.items():
                added[field] += int(times) * amount
        added = np.array([[min(total, LARGEST_COUNT)] for total in added.values()])
        return combine(counts, Counts((added >> _SHIFTS & _MASK).astype(np.uint32)))
    work = [item for item in work if any(item.amounts.values())]
    if not work:
        return counts
    digits = np.array([[to_digits(item.amounts.get(f, 0)) for f in _FIELDS] for item in work])
    rounds = jnp.stack([jnp.asarray(item.times).astype(jnp.uint32) for item in work])[:, None, None]
    products = (rounds & _MASK) * digits + (rounds >> _BITS) * _shift_digits(digits)
    return Counts(_carry_digits(counts._digits + _carry_digits(products).sum(0, dtype=jnp.uint32)))


def combine(a: Counts, b: Counts) -> Counts:
    return Counts(_carry_digits(a._digits + b._digits))


def sample_digits(counts: Counts) -> Array:
    return counts._digits[..., _FIELDS.index("samples"), :]


def _shift_digits(digits: Any) -> Any:
    backend = np if isinstance(digits, np.ndarray) else jnp
    return backend.concatenate([0 * digits[..., :1], digits[..., :-1]], axis=-1)


def _carry_digits(total: Array) -> Array:
    """One round of carries. A digit may stay above the base, but far below an overflow."""
    return (total & _MASK) + _shift_digits(total >> _BITS)
