"""The boundary between the solver's logic and the user's terms: all that the host compiles."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxpen._base.arrays import check_deadline, host_deadline, in_jax, is_host
from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import (
    FEW_PARAMETERS,
    compiled_oracle,
    jit_apart,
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


class _Program(NamedTuple):
    """It takes and gives flat lists, which JAX dispatches faster than trees."""

    compiling: Future[Any]
    outputs: Any
    is_concurrent: bool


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
        given = list(map(self._arguments, calls))
        compiling, outputs, is_concurrent = self._program(oracle, settings, *given[0])
        program, is_wide, deadline = compiling.result(), has_x64(), host_deadline()

        def run(arguments: tuple[list[Any], Any]) -> PyTree:
            found = list(map(_widen, program(*self._leaves, *arguments[0])))
            raise_failed_read(self._on_disk)
            return outputs.unflatten(found)

        def run_in_thread(arguments: tuple[list[Any], Any]) -> PyTree:
            check_deadline(deadline)
            # The caller's `with` block does not reach other threads.
            with jax.enable_x64(is_wide):
                return run(arguments)

        if len(calls) == 1 and not self._on_disk:
            return [run(given[0])]
        # Ctrl-C reaches the main thread, and must not find it answering a program's read.
        in_threads = is_concurrent and self._mesh is None
        return list((_threads(os.getpid()).map if in_threads else map)(run_in_thread, given))

    def prepare(self, oracle: Oracle, settings: Any, *arrays: PyTree) -> bool:
        """Whether the oracle can be traced. On the host, it starts to compile in the background."""
        try:
            if is_host():
                self._program(oracle, settings, *self._arguments(arrays))
            elif (key := (oracle, settings)) not in self._programs:
                jax.eval_shape(functools.partial(oracle, self.terms, settings), *arrays)
                self._programs[key] = None
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _arguments(self, arrays: PyTree) -> tuple[list[Any], Any]:
        """Return the leaves as the program takes them, and their structure."""
        leaves, structure = jax.tree.flatten(arrays)
        if self._on_disk:
            leaves = jax.tree.leaves(jax.tree.map(self._narrow, arrays, is_leaf=_is_window))
        else:
            leaves = list(map(self._narrow, leaves))
        return leaves, structure

    def _program(self, oracle: Oracle, settings: Any, arrays: list[Any], inputs: Any) -> _Program:
        # One term may serve in several problems, which need not ask for arrays of one shape.
        key = oracle, settings, inputs, *[getattr(leaf, "shape", ()) for leaf in arrays]
        if key not in self._programs:
            first, outputs = self.terms[0], list[Any]()
            structures = jax.tree.structure([term.term for term in self.terms]), inputs
            shared = oracle, settings, structures, [term.role for term in self.terms], outputs
            with in_jax():
                traced = jit_apart(_on_leaves, *shared, nested=True).trace(*self._leaves, *arrays)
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
            self._programs[key] = _Program(
                compiling, outputs[0], may_run_concurrently(traced.jaxpr)
            )
        return self._programs[key]

    @functools.cached_property
    def _programs(self) -> dict[Any, Any]:
        roles = tuple(term.role for term in self.terms)
        return _CACHE.programs([term.term for term in self.terms], roles)

    @functools.cached_property
    def _leaves(self) -> list[Any]:
        leaves = jax.tree.leaves([term.term for term in self.terms])
        return [leaf if isinstance(leaf, jax.Array) else self._place(leaf) for leaf in leaves]

    @functools.cached_property
    def _on_disk(self) -> list[DiskArray]:
        return disk_arrays([term.term for term in self.terms])

    @functools.cached_property
    def _mesh(self) -> Any:
        return data_mesh([term.term for term in self.terms])

    def _place(self, value: Any) -> Any:
        if self._mesh is None:
            return value
        whole = value if is_key(value) else np.asarray(value, jax.typeof(value).dtype)
        return placed_as(whole, NamedSharding(self._mesh, PartitionSpec()))

    def _narrow(self, array: Any) -> Any:
        if _is_window(array):
            return array
        array = np.asarray(array)
        dtype = {"f": self.terms[0].dtype, "u": np.uint32}.get(array.dtype.kind, np.int32)
        return self._place(array.astype(dtype, copy=False))


def _on_leaves(
    oracle: Oracle, settings: Any, structures: Any, roles: Any, outputs: list[Any], *leaves: Any
) -> list[Any]:
    """The terms are rebuilt from the program's arguments, so that it holds none of their data."""
    of_terms, of_arrays = structures
    pairs = zip(of_terms.unflatten(leaves[: of_terms.num_leaves]), roles, strict=True)
    arrays = of_arrays.unflatten(leaves[of_terms.num_leaves :])
    found = oracle([oracle_for(term, *role) for term, role in pairs], settings, *arrays)
    outputs.append(jax.tree.structure(found))
    return jax.tree.leaves(found)


def _is_window(node: Any) -> bool:
    return isinstance(node, Window)


def _widen(array: jax.Array) -> np.ndarray:
    return np.asarray(array, np.float64 if array.dtype.kind == "f" else None)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(usable_cores(), "jaxpen")
