"""The boundary between the solver's logic and the user's terms: all that the host compiles."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxpen._base.arrays import check_deadline, host_deadline, in_jax, is_host
from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import (
    FEW_PARAMETERS,
    compiled_oracle,
    jitted,
    may_run_concurrently,
    usable_cores,
)
from jaxpen._base.float64 import has_x64
from jaxpen._base.placement import data_mesh, placed_as
from jaxpen._base.tree import PyTree, is_key
from jaxpen._data.disk import DiskArray
from jaxpen._sources.disk_table import Window, disk_arrays, raise_failed_read
from jaxpen._terms.kinds import oracle_for
from jaxpen._terms.term import TermOracle

Oracle = Callable[..., PyTree]
"""`oracle(terms, settings, *arrays)`, a pure JAX function. `settings` shapes its code."""

_CACHE = ProgramCache(48)
# Below this, a hundred calls of unoptimised code lose less time than optimising takes.
_TINY_WORK = 2**16


class TermGroup:
    """Terms that are evaluated together. While tracing, a call of an oracle is just that call.

    On the host each oracle is compiled once for these terms' operations and shapes. It takes and
    gives NumPy arrays, which are narrowed to the problem's dtype on the way in.
    """

    def __init__(self, terms: Sequence[TermOracle]) -> None:
        self.terms = list(terms)

    def __call__(self, oracle: Oracle, settings: Any, *arrays: PyTree) -> PyTree:
        return self.each(oracle, settings, [arrays])[0]

    def each(self, oracle: Oracle, settings: Any, calls: list[tuple[PyTree, ...]]) -> list[PyTree]:
        """The oracle for each tuple of arrays. The host shares them between its cores."""
        if not is_host():
            return [oracle(self.terms, settings, *arrays) for arrays in calls]
        check_deadline()
        calls = [jax.tree.map(self._narrowed, arrays, is_leaf=_is_window) for arrays in calls]
        compiling, is_concurrent = self._program(oracle, settings, calls[0])
        program, is_wide, deadline = compiling.result(), has_x64(), host_deadline()

        def run(arrays: tuple[PyTree, ...]) -> PyTree:
            check_deadline(deadline)
            # The caller's `with` block does not reach other threads.
            with jax.enable_x64(is_wide):
                found = jax.tree.map(_widened, program(self._leaves, *arrays))
            raise_failed_read(self._on_disk)
            return found

        # Ctrl-C reaches the main thread, and must not find it answering a program's read.
        in_threads = (
            (len(calls) > 1 or bool(self._on_disk)) and is_concurrent and self._mesh is None
        )
        return list((_threads(os.getpid()).map if in_threads else map)(run, calls))

    def prepare(self, oracle: Oracle, settings: Any, *arrays: PyTree) -> bool:
        """Whether the oracle can be traced. On the host, it starts to compile in the background."""
        try:
            if is_host():
                self._program(oracle, settings, jax.tree.map(self._narrowed, arrays))
            else:
                jax.eval_shape(functools.partial(oracle, self.terms, settings), *arrays)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _program(self, oracle: Oracle, settings: Any, arrays: PyTree) -> tuple[Future[Any], bool]:
        # One term may serve in several problems, which need not ask for arrays of one shape.
        key = oracle, settings, *(np.shape(leaf) for leaf in jax.tree.leaves(arrays))
        if key not in self._programs:
            first = self.terms[0]
            structure = jax.tree.structure([term.term for term in self.terms])
            shared = oracle, settings, structure, [term.role for term in self.terms]
            with in_jax():
                traced = jitted(_on_leaves, *shared, nested=True).trace(self._leaves, *arrays)
                lowered = traced.lower()
            unsplit = first.packing.size <= FEW_PARAMETERS and first.source is not None
            work = sum(max(term.population, 1) * term.pass_work for term in self.terms)
            is_sparse = any(term.source and term.source.sparse_columns for term in self.terms)
            compiling = _threads(os.getpid()).submit(
                compiled_oracle,
                lowered,
                on_cpu=first.term.fn.site.is_cpu,
                unsplit=unsplit,
                is_tiny=work <= _TINY_WORK,
                is_sparse=is_sparse,
            )
            self._programs[key] = compiling, may_run_concurrently(traced.jaxpr)
        return self._programs[key]

    @functools.cached_property
    def _programs(self) -> dict[Any, Any]:
        roles = tuple(term.role for term in self.terms)
        return _CACHE.programs([term.term for term in self.terms], roles)

    @functools.cached_property
    def _leaves(self) -> list[Any]:
        leaves = jax.tree.leaves([term.term for term in self.terms])
        return [leaf if isinstance(leaf, jax.Array) else self._placed(leaf) for leaf in leaves]

    @functools.cached_property
    def _on_disk(self) -> list[DiskArray]:
        return disk_arrays([term.term for term in self.terms])

    @functools.cached_property
    def _mesh(self) -> Any:
        return data_mesh([term.term for term in self.terms])

    def _placed(self, value: Any) -> Any:
        if self._mesh is None:
            return value
        whole = value if is_key(value) else np.asarray(value, jax.typeof(value).dtype)
        return placed_as(whole, NamedSharding(self._mesh, PartitionSpec()))

    def _narrowed(self, array: Any) -> Any:
        if _is_window(array):
            return array
        array = np.asarray(array)
        dtype = {"f": self.terms[0].dtype, "u": np.uint32}.get(array.dtype.kind, np.int32)
        return self._placed(array.astype(dtype, copy=False))


def _on_leaves(
    oracle: Oracle, settings: Any, structure: Any, roles: Any, leaves: Any, *arrays: PyTree
) -> PyTree:
    """The terms are rebuilt from the program's arguments, so that it holds none of their data."""
    pairs = zip(structure.unflatten(leaves), roles, strict=True)
    return oracle([oracle_for(term, *role) for term, role in pairs], settings, *arrays)


def _is_window(node: Any) -> bool:
    return isinstance(node, Window)


def _widened(array: jax.Array) -> np.ndarray:
    return np.asarray(array, np.float64 if array.dtype.kind == "f" else None)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(usable_cores(), "jaxpen")
