"""The optax transformation, and its checks of a call."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import optax

from jaxpen._base.tree import PyTree
from jaxpen._constrain import inner
from jaxpen._constrain.leaves import ParamsLayout
from jaxpen._constrain.replicas import Replicas
from jaxpen._constrain.state import ConstrainState, close_state, new_working
from jaxpen._constrain.step import Step
from jaxpen._constrain.terms import Terms
from jaxpen._problem.box import validate_bounds
from jaxpen._problem.terms import Minibatch


class Constrained(optax.GradientTransformationExtraArgs):
    """What `constrain` returns: `init` and `update`, and for the joint form `value_and_grad`."""

    def value_and_grad(self, params: PyTree, batch: PyTree, *, state: ConstrainState) -> Any:
        """Return `loss, grads`, or `(loss, aux), grads`, as `jax.value_and_grad` would.

        `grads["params"]` is the gradient of the Lagrangian, and `grads["state"]` takes what the
        pass measured to `update`. Give `update` the whole of `grads`.
        """
        return self.update.__self__.value_and_grad(params, batch, state)


def constrain(
    optimizer: optax.GradientTransformation,
    equality: Any = None,
    inequality: Any = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    *,
    joint: Minibatch | None = None,
    axis_name: Hashable | tuple[Hashable, ...] | None = None,
) -> Constrained:
    """`optimizer`, made to keep `equality = 0`, `inequality ≤ 0` and `bounds`.

    Call `update(grads, state, params, batch=batch)` with the gradient of the loss alone. `batch`
    goes to the terms, and other keywords to `optimizer`. Put clipping, masks and `MultiSteps`
    inside `optimizer`. `init(params, inner_state=...)` goes on from a state of `optimizer`.

    Print the state to see each constraint. Its `multipliers`, `constraints` (running values),
    `unmet`, `no_slope` and `skipped` each have an `equality` and an `inequality`, named like the
    terms. It also has `violation`, `inner_state`, and `restore(saved)` for earlier releases.

    Args:
        optimizer: Any optax optimiser without a line search. The schedule-free ones, SAM,
            `lookahead` and `dpsgd` are refused too.
        equality: One term or a dict of named terms. A term is a callable `fn(params)`, an `Exact`
            or a `Minibatch`, which return an array or a dict of arrays, or a `PerExample`.
        inequality: The same, or a `Chance` or a `CVaR` of a `Minibatch`, whose `fn` then returns a
            value for each row of the batch, or `(values, weights)`.
        bounds: `(lower, upper)`, each a pytree prefix of the parameters, such as a scalar.
            `None` and `±inf` mean no bound. They hold exactly after `optax.apply_updates`.
        joint: In place of the terms, a `Minibatch` whose `fn` returns `loss, {"equality": ...,
            "inequality": ...}` and optionally `aux`. One backward pass then serves them all: take
            `grads` from `value_and_grad(params, batch, state=state)`, and give `update` no batch.
        axis_name: The axis of `pmap` or `shard_map` over which the batch is split, or a tuple of
            them. The terms, and a joint loss, are averaged over it. Average other `grads` yourself.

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
    terms = Terms(equality, inequality, joint, Replicas(axis_name))
    wrapper = _Wrapper(inner.checked_optimizer(optimizer), terms, bounds)
    return Constrained(wrapper.init, wrapper.update)


@dataclasses.dataclass(eq=False)
class _Wrapper:
    optimizer: optax.GradientTransformationExtraArgs
    terms: Terms
    bounds: Any
    structure: Any = None
    """That of the last state, for `optax.tree_map_params`, which gives `init` no sizes."""

    def init(self, params: PyTree, inner_state: optax.OptState = None) -> ConstrainState:
        if self.structure is not None and inner.is_placeholder(params):
            state = self.structure.unflatten([0] * self.structure.num_leaves)
            memory = state.memory._replace(vectors=dict.fromkeys(state.memory.vectors, params))
            return state._replace(inner_state=self.optimizer.init(params), memory=memory)
        inner.refuse_params(params)
        point = ParamsLayout(params)
        validate_bounds(self.bounds, point.params)
        inner_state = inner.start_state(self.optimizer, point.params, inner_state)
        layout, centres = self.terms.lay_out(point, inner.keeps_corrections(inner_state))
        has_rows = any(entry.size for entry in layout.entries)
        names = ["anchor"] * layout.carries + ["mean_gradient"] * has_rows
        vectors = {name: optax.tree.zeros_like(point.params, layout.dtype) for name in names}
        state = close_state(new_working(layout, centres), layout, vectors, inner_state)
        self.structure = jax.tree.structure(state)
        return state

    def value_and_grad(self, params: PyTree, batch: PyTree, state: ConstrainState) -> Any:
        if self.terms.joint is None:
            raise ValueError(
                "value_and_grad needs the function that returns the loss. Pass it to constrain as "
                "joint=Minibatch(fn, example), or take the loss's gradient with jax.grad."
            )
        step = Step(self.terms, state, params)
        gradient, loss, aux = step.differentiate(batch)
        # NNX's optimizer passes on only what is wrapped as a parameter is.
        carried = [jax.tree.leaves(step.working), *[None] * (len(gradient) - 1)]
        boxed = step.point.structure.unflatten(carried)
        return (loss, *aux) if aux else loss, {"params": step.point.tree(gradient), "state": boxed}

    def update(
        self, updates: Any, state: Any, params: Any = None, *, batch: Any = None, **extra: Any
    ) -> tuple[PyTree, ConstrainState]:
        self._validate_call(updates, params, batch)
        inner.refuse_keywords(extra)
        extra |= {} if batch is None else {"batch": batch}
        step = Step(self.terms, state, params)
        if self.terms.joint is None:
            gradient = step.differentiate(batch, updates)[0]
        else:
            # Averaging `grads` over the replicas changes only the dtypes.
            shape, carried = jax.tree.structure(step.working), jax.tree.leaves(updates["state"])
            step.working = optax.tree.cast_like(jax.tree.unflatten(shape, carried), step.working)
            updates, batch = updates["params"], self.terms.joint.example
            gradient = step.point.leaves(updates)

        def run_inner(gradient: Any) -> tuple[Any, optax.OptState]:
            grads = step.point.tree(gradient, like=updates)
            proposal, inner_state = self.optimizer.update(grads, state.inner_state, params, **extra)
            return step.point.leaves(proposal), inner_state

        moves, inner_state = step.descend(gradient, run_inner, self.bounds, batch)
        return moves, close_state(step.working, step.layout, step.vectors, inner_state)

    def _validate_call(self, grads: PyTree, params: PyTree, batch: PyTree) -> None:
        if params is None:
            raise ValueError(
                "params is missing, and the constraints cannot be evaluated without it. Call "
                "optimizer.update(grads, state, params)."
            )
        if batch is None and self.terms.batched:
            raise ValueError(
                f"{self.terms.batched[0]} reads batches, but update got no batch. Call "
                "optimizer.update(grads, state, params, batch=batch). Flax's "
                "TrainState.apply_gradients does not pass it on; use the joint form with it."
            )
        is_whole = isinstance(grads, Mapping) and set(grads) == {"params", "state"}
        if self.terms.joint and not is_whole:
            raise ValueError(
                "grads lacks the constraints' part. In the joint form, give update the whole of "
                "the grads that optimizer.value_and_grad(params, batch, state=state) returns."
            )
