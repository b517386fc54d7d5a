"""Where the driver's programs run: on one run, or on blocks of runs over devices and cores."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpen._base.compile import may_run_concurrently, program
from jaxpen._base.tree import PyTree
from jaxpen._driver import programs
from jaxpen._driver.programs import Signal, Transition
from jaxpen._driver.task import Task
from jaxpen._driver.transitions import Run
from jaxpen._files.archive import key_bits
from jaxpen._result.result import Result

Runs = list[Run]
"""One entry per block."""
Signalled = tuple[Runs, list[Array]]


@dataclasses.dataclass(frozen=True)
class Runner:
    """Calls the programs. The blocks are equally wide, so they share one compilation."""

    runs: int | None = None
    """How many runs there are, or None for one run with no leading axis."""
    width: int | None = None
    """The runs in a block, by default all. Copies of the last run fill the last block."""
    mesh: Mesh | None = None
    """The devices that each block is spread over."""
    threads: int = 1
    """How many blocks are at work at a time."""
    nested: bool = False
    """Whether the programs are part of the user's own `jit`."""
    small: bool = False
    """Whether the operations are too small to share between a CPU's cores."""

    def start(self, task: Task, params: PyTree, keys: Array) -> Signalled:
        return _unzipped(self._call(programs.start, (task, params), self.scattered(keys)))

    def advance(self, task: Task, runs: Runs, limits: np.ndarray) -> Signalled:
        return _unzipped(self._call(programs.advance, (task, limits), runs))

    def apply(self, transition: Transition, task: Task, runs: Runs, chosen: Any) -> Signalled:
        """Apply `transition` to the chosen runs."""
        function = programs.application(transition)
        return _unzipped(self._call(function, task, runs, self._masks(chosen)))

    def merged(self, chosen: np.ndarray, runs: Runs, otherwise: Runs) -> Runs:
        """`runs` where chosen, and `otherwise` elsewhere."""
        if chosen.all():
            return runs
        return self._call(programs.merge, None, self._masks(chosen), runs, otherwise)

    def summarize(self, task: Task, runs: Runs) -> Result:
        results = self._call(programs.summarize, task, runs)
        # On one device, as any other array that the user makes.
        return results[0] if self.width is None else jax.device_put(self.gathered(results))

    def finish(self, task: Task, runs: Runs) -> Result:
        """The rest of a single block's runs as one computation, which may be traced."""
        return self._call(programs.finish, task, runs)[0]

    def read(self, signals: list[Array]) -> Signal:
        """The loop's one transfer to the host."""
        return Signal(*np.atleast_2d(self.gathered(signals)).T)

    def gathered(self, blocks: list[PyTree]) -> PyTree:
        """The blocks joined on the host, without their padding, and with keys as integers."""
        blocks = jax.device_get(jax.tree.map(key_bits, blocks))
        if self.width is None:
            return blocks[0]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.runs], *blocks)

    def scattered(self, whole: PyTree) -> list[PyTree]:
        """`whole`, which has one entry per run, as blocks on their devices."""
        if self.width is None or self.runs is None:
            return [whole]
        padded = np.minimum(np.arange(self.runs + -self.runs % self.width), self.runs - 1)
        blocks = [
            jax.tree.map(lambda a, rows=rows: a[rows], whole)
            for rows in padded.reshape(-1, self.width)
        ]
        return jax.device_put(blocks, self.mesh and NamedSharding(self.mesh, _split(self.mesh)))

    def replicated(self, shared: PyTree) -> PyTree:
        """`shared` on each device."""
        if self.mesh is None:
            return shared
        return jax.device_put(shared, NamedSharding(self.mesh, PartitionSpec()))

    def _masks(self, chosen: np.ndarray) -> list[Any]:
        return [None] if self.runs is None else self.scattered(chosen)

    def _call(self, function: Callable[..., Any], shared: PyTree, *blocks: list[Any]) -> list[Any]:
        static: Any = self.runs is not None
        if self.mesh is not None:
            function, static = _on_each_device(function), self.mesh
        compiled = program(function, nested=self.nested, unsplit=self.small or self.threads > 1)
        call = functools.partial(compiled, static, shared)
        first = [block[0] for block in blocks]
        if self.threads > 1 and may_run_concurrently(compiled.trace(static, shared, *first).jaxpr):
            with ThreadPoolExecutor(self.threads) as pool:
                return list(pool.map(lambda *block: jax.block_until_ready(call(*block)), *blocks))
        overrides = self.mesh is not None and not jax.sharding.get_abstract_mesh().empty
        with jax.set_mesh(self.mesh) if overrides else contextlib.nullcontext():
            return list(map(call, *blocks))


@functools.cache
def _on_each_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each device runs `function` on its own runs, and never waits for another within a program."""

    def spread(mesh: Mesh, shared: PyTree, *block: PyTree) -> Any:
        return jax.shard_map(
            lambda shared, block: function(True, shared, *block),
            mesh=mesh,
            in_specs=(PartitionSpec(), _split(mesh)),
            out_specs=_split(mesh),
            check_vma=False,
        )(shared, block)

    spread.__name__ = function.__name__
    return spread


def _split(mesh: Mesh) -> PartitionSpec:
    return PartitionSpec(mesh.axis_names)


def _unzipped(pairs: list[tuple[Run, Array]]) -> Signalled:
    return [run for run, _ in pairs], [signal for _, signal in pairs]
