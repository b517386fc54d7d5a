"""The optax transformation: measure, descend the Lagrangian, correct."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpen._base.linalg import norm
from jaxpen._base.tree import PyTree
from jaxpen._constrain.constraints import (
    Constraints,
    Named,
    Rows,
    by_term,
    measure,
    require_same_shapes,
)
from jaxpen._constrain.correction import Corrector, corrected, new_corrector
from jaxpen._constrain.flat import Layout
from jaxpen._constrain.multipliers import Dual, new_dual, updated_dual
from jaxpen._constrain.projection import combination
from jaxpen._constrain.tracker import Sighting, Tracker, new_tracker, observe
from jaxpen._oracles.term import Tangent
from jaxpen._problem.box import validate_bounds
from jaxpen._step.subproblem import excess


class _Memory(NamedTuple):
    tracker: Tracker
    dual: Dual
    corrector: Corrector


class ConstrainState(NamedTuple):
    """The state of `constrain`, which describes the fields. `memory` is private."""

    multipliers: Named
    violation: Array
    skipped: Named
    inner_state: optax.OptState
    memory: _Memory


def constrain(
    optimizer: optax.GradientTransformation,
    equality: Any = None,
    inequality: Any = None,
    bounds: tuple[PyTree, PyTree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, made to keep `equality = 0`, `inequality ≤ 0` and `bounds`.

    Call it as `update(grads, state, params, batch=batch)`, with the gradient of the loss alone.
    `batch` goes unchanged to every `Minibatch` term; other keywords go to `optimizer`. It must be
    the outermost transformation: put clipping, masks and `optax.MultiSteps` inside `optimizer`.

    The state has these fields to log:

    - `multipliers.equality` and `multipliers.inequality`, shaped and named like the terms.
    - `violation`, the estimate of ‖(c, max(h, 0))‖₂ at the `params` of the last update.
    - `skipped.equality` and `skipped.inequality`: for each term, the number of updates at which
      some of its value or Jacobian was not finite, and so was left out.
    - `inner_state`, the state of `optimizer`.

    Args:
        optimizer: Any optax optimiser without a line search.
        equality: One term or a dict of named terms. A term is a callable `fn(params)`, an `Exact`
            or a `Minibatch`, and returns an array of any shape.
        inequality: The same.
        bounds: `(lower, upper)`, each a pytree prefix of the parameters, such as a scalar.
            `None` and `±inf` mean no bound. They hold exactly after `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxpen as jp, optax
        >>> optimizer = jp.constrain(optax.sgd(0.25), equality=lambda x: x.sum() - 1)
        >>> x = jnp.array([2.0, -1.0])
        >>> state = optimizer.init(x)
        >>> for _ in range(20):
        ...     updates, state = optimizer.update(2 * x, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(3), state.multipliers.equality.round(3))
        [0.5 0.5] -1.0
    """
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer is a {type(optimizer).__name__}, not an optax optimiser. Pass one with its "
            "learning rate, such as optax.adam(1e-3)."
        )
    inner = optax.with_extra_args_support(optimizer)
    constraints = Constraints(equality, inequality)

    def init(params: PyTree) -> ConstrainState:
        layout = Layout(params)
        validate_bounds(bounds, layout.params)
        oracles = constraints.oracles(layout)
        rows = constraints.rows(oracles)
        return ConstrainState(
            constraints.named([jnp.zeros(oracle.shape, layout.dtype) for oracle in oracles]),
            jnp.zeros((), layout.dtype),
            constraints.named([jnp.zeros((), jnp.int32) for _ in oracles]),
            inner.init(layout.params),
            _new_memory(rows, layout.flatten(params), bounds is not None),
        )

    def update(
        updates: PyTree,
        state: ConstrainState,
        params: PyTree = None,
        *,
        batch: PyTree = None,
        **extra_args: Any,
    ) -> tuple[PyTree, ConstrainState]:
        _validate_call(constraints, params, batch, extra_args)
        layout = Layout(params)
        x, box = layout.flatten(params), layout.box(bounds)
        oracles = constraints.oracles(layout, batch)
        require_same_shapes(oracles, state.multipliers)
        rows = constraints.rows(oracles)

        gradient, sighting, memory = _lagrangian_gradient(
            state.memory, rows, x, layout.flatten(updates), measure(oracles, x)
        )

        def run_inner(gradient: Array) -> tuple[Array, optax.OptState]:
            grads = layout.unflatten(gradient, like=updates)
            extra = extra_args if batch is None else {**extra_args, "batch": batch}
            proposal, inner_state = inner.update(grads, state.inner_state, params, **extra)
            return layout.flatten(proposal), inner_state

        proposal, inner_state = run_inner(gradient)
        movable = _movable(proposal, run_inner)
        step, corrector = jax.jit(corrected)(
            memory.corrector,
            rows,
            proposal,
            movable,
            memory.tracker,
            sighting,
            None if box is None else box.around(x),
        )
        counts = zip(jax.tree.leaves(state.skipped), by_term(oracles, sighting.seen), strict=True)
        return layout.updates(step, box, movable), ConstrainState(
            constraints.named(by_term(oracles, memory.dual.multipliers)),
            norm(excess(sighting.values, rows.is_inequality)),
            constraints.named(
                [count + (~seen.all()).astype(count.dtype) for count, seen in counts]
            ),
            inner_state,
            memory._replace(corrector=corrector),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _new_memory(rows: Rows, x: Array, bounded: bool) -> _Memory:
    tracker = new_tracker(len(rows.is_sampled), x)
    return _Memory(tracker, new_dual(rows, x), new_corrector(rows, x, bounded))


# This and `corrected` are jitted so that a loop without `jit` compiles their loops only once.
@jax.jit
def _lagrangian_gradient(
    memory: _Memory, rows: Rows, x: Array, gradient: Array, measured: Tangent
) -> tuple[Array, Sighting, _Memory]:
    tracker, sighting = observe(memory.tracker, rows, x, measured, memory.corrector.free)
    dual = updated_dual(memory.dual, rows, gradient, memory.tracker, sighting, memory.corrector)
    gradient += combination(dual.multipliers, sighting.jacobian)
    return gradient, sighting, _Memory(tracker, dual, memory.corrector)


def _movable(proposal: Array, run_inner: Callable[[Array], tuple[Array, Any]]) -> Array:
    """The entries that the inner optimiser would move at this step, given a reason to.

    A zero update may mean a zero gradient, or a frozen parameter or a step that only accumulates.
    A trial with another gradient, whose state is discarded, tells them apart.
    """
    return (proposal != 0) | (run_inner(jnp.ones_like(proposal))[0] != 0)


def _validate_call(
    constraints: Constraints, params: PyTree, batch: PyTree, extra_args: dict[str, Any]
) -> None:
    if params is None:
        raise ValueError(
            "params is missing, and the constraints cannot be evaluated without it. Call "
            "optimizer.update(grads, state, params)."
        )
    if batch is None and constraints.sampled:
        raise ValueError(
            f"{constraints.sampled[0]} is a Minibatch term, but update got no batch. Call "
            "optimizer.update(grads, state, params, batch=batch). Flax's "
            "TrainState.apply_gradients does not pass it on; call state.tx.update yourself."
        )
    if "value_fn" in extra_args:
        raise ValueError(
            "value_fn is for a line search, which would judge steps by the loss alone and reject "
            "those towards the constraints. Use an optimiser with a learning rate, or jaxpen.solve."
        )
