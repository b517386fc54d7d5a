"""The optax transformation: measure, descend the Lagrangian, correct."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import optax
from jax import Array

from jaxpen._base.tree import PyTree
from jaxpen._constrain import dense, inner, leaves
from jaxpen._constrain.bounds import bounded, leaf_bounds
from jaxpen._constrain.derivatives import Products, TermFunction, dense_rows
from jaxpen._constrain.leaves import Leaves, ParamsLayout
from jaxpen._constrain.memory import Memory, as_leaves, as_trees, packed, unpacked
from jaxpen._constrain.observation import observe, tangents
from jaxpen._constrain.replicas import Replicas
from jaxpen._constrain.rows import Route, Rows
from jaxpen._constrain.running import Running
from jaxpen._constrain.state import (
    ConstrainState,
    Observed,
    marked,
    new_state,
    own_multipliers,
    reported,
)
from jaxpen._constrain.steering import steer
from jaxpen._constrain.terms import GivenTerms
from jaxpen._problem.box import validate_bounds


def constrain(
    optimizer: optax.GradientTransformation,
    equality: Any = None,
    inequality: Any = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    *,
    axis_name: Hashable | tuple[Hashable, ...] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, made to keep `equality = 0`, `inequality ≤ 0` and `bounds`.

    Call it as `update(grads, state, params, batch=batch)`, with the gradient of the loss alone.
    `batch` goes unchanged to every `Minibatch` and `PerExample` term; other keywords go to
    `optimizer`. It must be the outermost transformation: put clipping, masks and
    `optax.MultiSteps` inside `optimizer`.

    The state has these fields to log:

    - `multipliers.equality` and `multipliers.inequality`, shaped and named like the terms.
    - `constraints.equality` and `constraints.inequality`: each constraint's running value, at the
      `params` of the last update. For a `PerExample`, the value when the example was last seen.
    - `violation`, the norm ‖(c, max(h, 0))‖₂ of those values.
    - `no_slope.equality` and `no_slope.inequality`: true for a constraint that is violated and
      whose gradient is zero, so that no multiplier can help.
    - `skipped.equality` and `skipped.inequality`: for each term, the number of updates at which
      some of its value or Jacobian was not finite, or an index was past a `PerExample`'s count,
      and so was left out.
    - `inner_state`, the state of `optimizer`.

    `optimizer.init(params).restore(saved)` opens a state that version 0.1.0 saved, once Flax or
    Orbax has loaded it without a target.

    Args:
        optimizer: Any optax optimiser without a line search. The schedule-free ones, SAM,
            `lookahead` and `dpsgd` are refused too.
        equality: One term or a dict of named terms. A term is a callable `fn(params)`, an `Exact`
            or a `Minibatch`, which return an array of any shape, or a `PerExample`.
        inequality: The same, or a `Chance` or a `CVaR` of a `Minibatch`, whose `fn` then returns a
            value for each row of the batch, or `(values, weights)`.
        bounds: `(lower, upper)`, each a pytree prefix of the parameters, such as a scalar.
            `None` and `±inf` mean no bound. They hold exactly after `optax.apply_updates`.
        axis_name: The axis of `pmap` or `shard_map` over which the batch is split, or a tuple of
            them. The terms are averaged over it; average the gradients yourself, as usual.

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
    optimizer = inner.checked_optimizer(optimizer)
    terms, replicas = GivenTerms(equality, inequality), Replicas(axis_name)
    # `optax.tree_map_params` asks for the state's structure without giving the sizes that set it.
    last_structure: list[Any] = []

    def init(params: PyTree) -> ConstrainState:
        if last_structure and inner.is_placeholder(params):
            return marked(last_structure[0], params, optimizer.init(params))
        inner.refuse_params(params)
        layout = ParamsLayout(params)
        validate_bounds(bounds, layout.params)
        inner_state = optimizer.init(layout.params)
        inner.refuse_state(inner_state)
        rows = terms.plan(terms.shapes(layout.params, replicas), layout.size)
        state = new_state(terms, rows, layout, inner_state)
        centres = terms.no_centres(layout.params, replicas) or None
        state = state._replace(memory=state.memory._replace(centres=centres))
        last_structure[:] = [jax.tree.structure(state)]
        return state

    def update(
        updates: PyTree,
        state: ConstrainState,
        params: PyTree = None,
        *,
        batch: PyTree = None,
        **extra_args: Any,
    ) -> tuple[PyTree, ConstrainState]:
        _validate_call(terms, params, batch, extra_args)
        replicas.require_bound()
        layout = ParamsLayout(params)
        x, gradient = layout.leaves(params), layout.leaves(updates)
        steps, numbers, vectors, _ = state.memory
        used, centres = {}, {}
        for label, centre in (state.memory.centres or {}).items():
            used[label], centres[label] = terms.recentred(label, centre, params, batch, replicas)
        multipliers = own_multipliers(state, terms, used)
        rows = terms.plan({label: each.shape for label, each in multipliers.items()}, layout.size)
        run = Running(x, steps, unpacked(numbers, rows, x), as_leaves(vectors))

        def evaluate(label: str, x: Leaves) -> tuple[Array, Array | None]:
            shape, centre = multipliers[label].shape, replicas.local(used.get(label))
            values, indices = terms.evaluate(label, layout.tree(x), batch, shape, centre)
            replicas.require_agreement(label, values, updates, label in terms.batched)
            return replicas.local((values.astype(layout.dtype).ravel(), indices))

        def run_inner(gradient: Leaves) -> tuple[Leaves, optax.OptState]:
            grads = layout.tree(gradient, like=updates)
            extra = extra_args if batch is None else {**extra_args, "batch": batch}
            proposal, inner_state = optimizer.update(grads, state.inner_state, params, **extra)
            return layout.leaves(proposal), inner_state

        if rows.size:
            run, gradient, report = _lagrangian_gradient(
                run, rows, evaluate, multipliers, gradient, replicas
            )
        proposal, inner_state = run_inner(gradient)
        if rows.size:
            run = run.with_response(gradient, proposal)
            state = reported(state, terms, rows, run, report, multipliers, centres)
        run, updates_out = _corrected(run, rows, layout, bounds, proposal, run_inner)
        memory = Memory(
            optax.safe_increment(steps),
            packed(run.statistics),
            as_trees(run.vectors, layout.structure),
            centres or None,
        )
        return updates_out, state._replace(inner_state=inner_state, memory=memory)

    return optax.GradientTransformationExtraArgs(init, update)


def _lagrangian_gradient(
    before: Running,
    rows: Rows,
    evaluate: TermFunction,
    multipliers: dict[str, Array],
    gradient: Leaves,
    replicas: Replicas,
) -> tuple[Running, Leaves, Observed]:
    formed, unformed = rows.dense, rows.on(Route.MATRIX_FREE, Route.PER_EXAMPLE)
    fitted = rows.on(Route.FITTED)
    batch = dense_rows(evaluate, formed, before.x, replicas) if formed.size else None
    products = Products(evaluate, unformed, before.x, tangents(before), replicas)
    run, estimates = observe(before, rows, batch, products.slopes)
    run, steering = steer(run, rows, estimates, products.slopes, multipliers, gradient)
    force, lost = products.force(steering.weights)
    if batch is not None and formed.is_sampled.any():
        force = leaves.add(force, dense.steered_force(run, batch, steering.dense))
    if rows.size > fitted.size:
        forces = run.statistics.forces.with_force(run.squares(force), steering.apart)
        run, gradient = run.replaced(forces=forces), leaves.add(gradient, force)
    if fitted.size:
        run, gradient = dense.with_fit(run, fitted, before.vectors.jacobian, gradient)
    return run, gradient, Observed(estimates.seen, products.slopes, steering.tables, lost)


def _corrected(
    run: Running,
    rows: Rows,
    layout: ParamsLayout,
    bounds: Any,
    proposal: Leaves,
    run_inner: Callable[[Leaves], tuple[Leaves, Any]],
) -> tuple[Running, PyTree]:
    """The inner optimiser's `proposal`, led back to the dense rows and kept within `bounds`."""
    formed = rows.dense
    if bounds is None and not formed.size:
        return run, layout.tree(proposal)
    box = None if bounds is None else leaf_bounds(bounds, layout.params)
    # A zero update may mean a zero gradient, or a frozen parameter or a step that only accumulates.
    # A trial with another gradient, whose state is discarded, tells them apart.
    trial, _ = run_inner(leaves.scrambled(run.x, 0))
    movable = jax.tree.map(lambda a, b: (a != 0) | (b != 0), proposal, trial)
    if formed.size:
        run, proposal = dense.correct(run, formed, proposal, movable, box and box.on_step(run.x))
    return run, layout.tree(proposal) if box is None else bounded(layout, proposal, box, movable)


def _validate_call(
    terms: GivenTerms, params: PyTree, batch: PyTree, extra_args: dict[str, Any]
) -> None:
    if params is None:
        raise ValueError(
            "params is missing, and the constraints cannot be evaluated without it. Call "
            "optimizer.update(grads, state, params)."
        )
    if batch is None and terms.batched:
        label, kind = next(iter(terms.batched.items()))
        raise ValueError(
            f"{label} is a {kind} term, but update got no batch. Call "
            "optimizer.update(grads, state, params, batch=batch). Flax's "
            "TrainState.apply_gradients does not pass it on; call state.tx.update yourself."
        )
    inner.refuse_keywords(extra_args)
