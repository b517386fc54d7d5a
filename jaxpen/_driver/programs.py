"""What the driver compiles: the transitions of `_run`, for one run or for a block of runs.

Each program takes whether there is a block, then what all runs share, then what each run has.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.tree import PyTree, select, when
from jaxpen._driver import transitions
from jaxpen._driver.task import Task
from jaxpen._driver.transitions import STEP, Run
from jaxpen._result.result import Result

Transition = Callable[[Task, Run], Run]


class Signal(NamedTuple):
    """What the Python loop needs to know, with one entry per run. It travels as one array."""

    phase: Any
    iterations: Any
    samples: Any
    stationarity: Any
    violation: Any


def start(batched: bool, shared: tuple[Task, PyTree], key: Array) -> tuple[Run, Array]:
    task, params = shared
    return _signalled(task, _each(batched, lambda key: transitions.start(task, params, key))(key))


def advance(batched: bool, shared: tuple[Task, Array], run: Run) -> tuple[Run, Array]:
    """Step each run that can: once, then up to the limits on steps and on a run's samples."""
    task, (most_steps, most_samples) = shared

    def goes_on(carry: tuple[Array, Run]) -> Array:
        steps, run = carry
        stepping = transitions.phase(task, run) == STEP
        spent = jnp.asarray(run.state.counts.samples).astype(jnp.float32)
        within = (steps < most_steps) & ~(stepping & (spent > most_samples)).any()
        return stepping.any() & (within | (steps == 0))

    def step(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        steps, run = carry
        chosen = transitions.phase(task, run) == STEP if batched else None
        return steps + 1, _only(chosen, transitions.advance, task, run)

    return _signalled(task, jax.lax.while_loop(goes_on, step, (jnp.float32(0), run))[1])


@functools.cache
def application(transition: Transition) -> Callable[..., Any]:
    """The program that applies `transition` to the chosen runs."""

    def apply(batched: bool, task: Task, run: Run, chosen: Array | None) -> tuple[Run, Array]:
        needed = True if chosen is None else chosen.any()
        return _signalled(task, when(needed, lambda run: _only(chosen, transition, task, run), run))

    apply.__name__ = transition.__name__
    return apply


def merge(batched: bool, _: None, chosen: Array, run: Run, otherwise: Run) -> Run:
    return _each(batched, select)(chosen, run, otherwise)


def summarize(batched: bool, task: Task, run: Run) -> Result:
    return _each(batched, lambda run: transitions.summarize(task, run))(run)


def finish(batched: bool, task: Task, run: Run) -> Result:
    return _each(
        batched, lambda run: transitions.summarize(task, transitions.run_to_end(task, run))
    )(run)


def _each(batched: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function) if batched else function


def _only(chosen: Array | None, transition: Transition, task: Task, run: Run) -> Run:
    """`transition` of a batch's chosen runs, or of the one run if `chosen` is None."""
    if chosen is None:
        return transition(task, run)
    # A batched loop lasts as long as its slowest run, so the idle ones mimic a busy one.
    busy = jax.tree.map(lambda a: a[jnp.argmax(chosen)], run)

    def one(is_chosen: Array, run: Run) -> Run:
        return select(is_chosen, transition(task, select(is_chosen, run, busy)), run)

    return jax.vmap(one)(chosen, run)


def _signalled(task: Task, run: Run) -> tuple[Run, Array]:
    residuals = run.certificate.residuals
    signal = Signal(
        transitions.phase(task, run),
        run.iterations,
        run.state.counts.samples,
        residuals.stationarity,
        residuals.violation,
    )
    return run, jnp.stack([jnp.asarray(part).astype(jnp.float32) for part in signal], axis=-1)
