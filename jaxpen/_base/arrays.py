"""The array namespace against which the solver's logic is written once, to run in two ways.

By default `xp` is `jax.numpy`, and the logic is traced and compiled. Within `on_host` it is NumPy:
the logic runs at once, in float64, and only the user's terms are compiled.
"""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpen._base.threads import one_blas_thread


class OutOfTime(Exception):
    """The deadline passed within a step on the host. The step is given up."""


class _Host(NamedTuple):
    precision: Any
    deadline: float


# The names that have been looked up in NumPy, and in jax.numpy. A switch brings them all along.
_FOUND: tuple[dict[str, Any], ...] = {}, {}


class _Namespace(threading.local):
    host: _Host | None = None

    def __getattr__(self, name: str) -> Any:
        found = _FOUND[self.host is None][name] = getattr(jnp if self.host is None else np, name)
        setattr(self, name, found)
        return found

    def switch(self, host: _Host | None) -> None:
        self.__dict__.clear()
        self.__dict__.update(_FOUND[host is None], host=host)


xp: Any = _Namespace()


@contextlib.contextmanager
def _running(host: _Host | None) -> Iterator[None]:
    before = xp.host
    xp.switch(host)
    try:
        # As in a compiled program, NaN and infinity are values.
        with np.errstate(all="ignore"):
            yield
    finally:
        xp.switch(before)


@contextlib.contextmanager
def on_host(dtype: Any, deadline: float = math.inf) -> Iterator[None]:
    """Run logic in NumPy, for a problem in `dtype`, until `deadline` on the monotonic clock."""
    with one_blas_thread(), _running(_Host(np.finfo(dtype), deadline)):
        yield


def in_jax() -> contextlib.AbstractContextManager[None]:
    """Leave the host, to trace an oracle."""
    return _running(None)


def is_host() -> bool:
    return xp.host is not None


def host_deadline() -> float:
    return xp.host.deadline


def check_deadline(deadline: float | None = None) -> None:
    """Raise if the host's time is up. Another thread must be given the `deadline`."""
    if time.monotonic() > (host_deadline() if deadline is None else deadline):
        raise OutOfTime


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype of the solver's own algebra, for a problem in `dtype`."""
    return np.dtype(np.float64 if is_host() else dtype)


def precision(a: Any) -> Any:
    """The `finfo` of the problem that `a` comes from. Widening its numbers adds no digits."""
    return xp.host.precision if is_host() else jnp.finfo(a.dtype)


def with_entry(array: Any, index: Any, value: Any) -> Any:
    if not is_host():
        return array.at[index].set(value)
    array = array.copy()
    array[index] = value
    return array
