"""The transitions as compiled programs: for one run, or for blocks of runs over devices and cores.

Each program takes the number of lanes, then what all runs share, then what each run has.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpen._base.cache import ProgramCache
from jaxpen._base.compile import (
    FEW_PARAMETERS,
    is_staging,
    is_transformed,
    jit_apart,
    may_run_concurrently,
)
from jaxpen._base.control import select, when
from jaxpen._base.placement import data_mesh, placed_as
from jaxpen._base.reductions import fuse_reductions
from jaxpen._base.tree import PyTree
from jaxpen._base.workers import do_settings_reach_threads, in_threads
from jaxpen._driver import transitions
from jaxpen._driver.executor import Executor, Runs, Signal
from jaxpen._driver.lanes import map_lanes, repeat_in_lanes
from jaxpen._driver.summary import summarize
from jaxpen._driver.task import Task
from jaxpen._driver.transitions import STEP, Run, Transition, phase
from jaxpen._files.archive import key_bits
from jaxpen._nlp.sparse.problem import StructuredProblem
from jaxpen._problem.packing import Packing
from jaxpen._problem.terms import FiniteSum
from jaxpen._problem.tracing import site_of
from jaxpen._result.result import Result

PROGRAMS = ProgramCache(12)
"""A compiled step of `Auto` holds some tens of megabytes."""

# Quick iterations are dispatched together, for about this long. Their results do not change.
_BURST_SECONDS = 0.1
# A step on few rows is mostly overhead, so its pace says little about more rows.
_LEAST_BURST_SAMPLES = 2**18
# After a dispatch this long, the next may be long enough to be worth giving up.
_SLOW_SECONDS = 0.02
_ONE_STEP = np.zeros(2, np.float32)


class Blocks(NamedTuple):
    """How the runs are cut into blocks. These are equally wide, so they share one compilation."""

    runs: int | None = None
    """How many runs there are, or None for one run with no leading axis."""
    width: int | None = None
    """The runs in a block, by default all. Copies of the last run fill the last block."""
    mesh: Mesh | None = None
    """The devices that each block is spread over."""
    threads: int = 1
    """How many blocks are at work at a time."""
    lanes: int | None = None
    """The runs that one device or core works on at a time, by default all that it has."""


class CompiledExecutor(Executor):
    def __init__(self, task: Task, params: PyTree, blocks: Blocks) -> None:
        self._on_cpu = site_of(task.problem).is_cpu
        blocks = blocks._replace(lanes=1) if blocks.runs and _goes_in_turn(task) else blocks
        self._blocks, self._nested = blocks, is_staging()
        # Tables are read a cache-sized chunk at a time, so no operation of a small model is large.
        few = Packing.of(params).size <= FEW_PARAMETERS
        self._unsplit = blocks.threads > 1 or (
            few and isinstance(task.problem.objective, FiniteSum)
        )
        self._programs = PROGRAMS.programs((task, params), blocks, self._nested)
        self._is_slow = False
        self._is_alone = self._on_cpu and blocks.mesh is None and data_mesh(task) is None
        self._is_alone = self._is_alone and not is_transformed()
        self._limits, self._signal = _ONE_STEP, Signal(*np.zeros((len(Signal._fields), 1)))

    def start(self, task: Task, params: PyTree, keys: Array) -> tuple[Runs, Signal]:
        return self._read(self._call(_start, (task, params), self._scatter(keys)))

    def advance(
        self, task: Task, runs: Runs, deadline: float, *, singly: bool
    ) -> tuple[Runs, Signal]:
        before, began = self._signal, time.monotonic()
        runs, after = self._read(self._call(_burst, (task, self._limits), runs, deadline=deadline))
        self._is_slow = time.monotonic() - began > _SLOW_SECONDS
        if not singly:
            now = time.monotonic()
            scale = min(_BURST_SECONDS, deadline - now) / max(now - began, 1e-6)
            steps = (after.iterations - before.iterations).max()
            samples = max(scale * (after.samples - before.samples).max(), _LEAST_BURST_SAMPLES)
            self._limits = np.array([scale * steps, after.samples.max() + samples], np.float32)
        return runs, after

    def apply(
        self, transition: Transition, task: Task, runs: Runs, chosen: np.ndarray, deadline: float
    ) -> tuple[Runs, Signal]:
        masks = self._masks(chosen)
        return self._read(
            self._call(_application(transition), task, runs, masks, deadline=deadline)
        )

    def merge(self, chosen: np.ndarray, runs: Runs, otherwise: Runs) -> Runs:
        if chosen.all():
            return runs
        return self._call(_merge, None, self._masks(chosen), runs, otherwise)

    def summarize(self, task: Task, runs: Runs) -> Result:
        results = self._call(_summarize, task, runs)
        # On one device, as any other array that the user makes.
        return results[0] if self._blocks.width is None else jax.device_put(self.gather(results))

    def run_to_end(self, task: Task, params: PyTree, keys: Array) -> Result:
        """A single block's runs as one computation, which may be traced."""
        return self._call(_run_to_end, (task, params), [keys])[0]

    def gather(self, blocks: list[PyTree]) -> PyTree:
        blocks = jax.device_get(jax.tree.map(key_bits, blocks))
        if self._blocks.width is None:
            return blocks[0]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self._blocks.runs], *blocks)

    def scatter(self, whole: Run, like: Runs) -> Runs:
        def place(leaf: Any, like: Array) -> Array:
            return placed_as(leaf, like.sharding) if like.committed else jax.device_put(leaf)

        return self._scatter(whole) if self._blocks.width else [jax.tree.map(place, whole, *like)]

    def _scatter(self, whole: PyTree) -> list[PyTree]:
        """`whole`, which has one entry per run, as blocks on their devices."""
        runs, width, mesh, *_ = self._blocks
        if width is None or runs is None:
            return [whole]
        padded = np.minimum(np.arange(runs + -runs % width), runs - 1).reshape(-1, width)
        blocks = [jax.tree.map(lambda a, rows=rows: a[rows], whole) for rows in padded]
        return jax.device_put(blocks, mesh and NamedSharding(mesh, PartitionSpec(mesh.axis_names)))

    def _masks(self, chosen: np.ndarray) -> list[Any]:
        return [None] if self._blocks.runs is None else self._scatter(chosen)

    def _read(self, outputs: list[tuple[Run, Array]]) -> tuple[Runs, Signal]:
        """The loop's one transfer to the host."""
        self._signal = Signal(*np.atleast_2d(self.gather([signal for _, signal in outputs])).T)
        return [run for run, _ in outputs], self._signal

    def _call(
        self,
        function: Callable[..., Any],
        shared: PyTree,
        *blocks: list[Any],
        deadline: float | None = None,
    ) -> list[Any]:
        """With a `deadline`, which may be infinite, the call can be given up."""
        runs, _, mesh, threads, lanes = self._blocks
        if is_new := function not in self._programs:
            lanes = lanes or runs
            static = (_on_each_device, function, mesh, lanes) if mesh else (function, lanes)
            self._programs[function] = jit_apart(
                *static, nested=self._nested, on_cpu=self._on_cpu, unsplit=self._unsplit
            )
        program, first = self._programs[function], [block[0] for block in blocks]
        call = functools.partial(program, shared)
        # A CPU runs one thread's programs in order, so one that is given up must be another's.
        may_give_up = deadline is not None and self._is_slow and self._is_alone and not is_new
        may_give_up = may_give_up and do_settings_reach_threads()
        if (threads > 1 or may_give_up) and may_run_concurrently(
            program.trace(shared, *first).jaxpr
        ):
            limit = deadline if deadline is not None and not is_new else math.inf
            return in_threads(call, list(zip(*blocks, strict=True)), threads, limit)
        overrides = mesh is not None and not jax.sharding.get_abstract_mesh().empty
        with jax.set_mesh(mesh) if overrides else contextlib.nullcontext():
            return list(map(call, *blocks))


def _on_each_device(
    function: Callable[..., Any], mesh: Mesh, lanes: int, shared: PyTree, *block: PyTree
) -> Any:
    """Each device runs `function` on its own runs, and never waits for another within a program."""
    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        lambda shared, block: function(lanes, shared, *block),
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(shared, block)


def _start(lanes: int | None, shared: tuple[Task, PyTree], key: Array) -> tuple[Run, Array]:
    run = map_lanes(lanes, functools.partial(transitions.start, *shared), key)
    return _attach_signal(shared[0], run)


def _burst(lanes: int | None, shared: tuple[Task, Array], run: Run) -> tuple[Run, Array]:
    """Iterate each run that can: once, then up to the limits on its steps and its samples."""
    task, (most_steps, most_samples) = shared

    def goes_on(carry: tuple[Array, Run]) -> Array:
        steps, run = carry
        spent = jnp.asarray(run.state.counts.samples).astype(jnp.float32)
        is_within = (steps < most_steps) & ~(spent > most_samples)
        return (phase(task, run) == STEP) & (is_within | (steps == 0))

    def step(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        return carry[0] + 1, _iterate(task, carry[1])

    start = jnp.zeros(run.iterations.shape, jnp.float32), run
    return _attach_signal(task, repeat_in_lanes(lanes, goes_on, step, start)[1])


@functools.cache
def _application(transition: Transition) -> Callable[..., Any]:
    """The program that applies `transition` to the chosen runs."""

    def apply(lanes: int | None, task: Task, run: Run, chosen: Any) -> tuple[Run, Array]:
        def update(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            return jnp.zeros_like(carry[0]), transition(task, carry[1])

        if chosen is None:
            return _attach_signal(task, transition(task, run))
        return _attach_signal(
            task, repeat_in_lanes(lanes, lambda c: c[0], update, (chosen, run))[1]
        )

    apply.__name__ = transition.__name__
    return apply


def _merge(lanes: int | None, _: None, chosen: Array, run: Run, otherwise: Run) -> Run:
    return (jax.vmap(select) if lanes else select)(chosen, run, otherwise)


def _summarize(lanes: int | None, task: Task, run: Run) -> Result:
    return map_lanes(lanes, functools.partial(summarize, task), run)


def _run_to_end(lanes: int | None, shared: tuple[Task, PyTree], key: Array) -> Result:
    """The whole loop, traced. Under `vmap`, runs wait to be checked together."""

    def run_one(task: Task, params: PyTree, key: Array) -> Result:
        def until_judged(run: Run) -> Run:
            iterate = functools.partial(_iterate, task)
            run = jax.lax.while_loop(lambda run: phase(task, run) == STEP, iterate, run)
            return when(is_unfinished(run), functools.partial(transitions.judge, task), run)

        def is_unfinished(run: Run) -> Array:
            return phase(task, run) != transitions.DONE

        first = transitions.start(task, params, key)
        return summarize(task, jax.lax.while_loop(is_unfinished, until_judged, first))

    one = jax.custom_batching.sequential_vmap(run_one) if _goes_in_turn(shared[0]) else run_one
    return map_lanes(lanes, functools.partial(one, *shared), key)


def _goes_in_turn(task: Task) -> bool:
    """A CPU gains nothing from a batch of sparse runs, which wait on each other's branches."""
    return isinstance(task.problem, StructuredProblem) and site_of(task.problem).is_cpu


def _iterate(task: Task, run: Run) -> Run:
    iterate = functools.partial(transitions.iterate, task)
    # The types of a program on a mesh say where each array lies.
    is_local = jax.sharding.get_abstract_mesh().empty and jax.device_count() == 1
    return fuse_reductions(iterate, run) if is_local and _goes_in_turn(task) else iterate(run)


def _attach_signal(task: Task, run: Run) -> tuple[Run, Array]:
    """The signal travels as one array."""
    parts = [jnp.asarray(part).astype(jnp.float32) for part in Signal.of(task, run)]
    return run, jnp.stack(parts, axis=-1)
