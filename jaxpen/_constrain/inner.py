"""What `constrain` asks of the optimiser that it wraps, and those that it must refuse."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxpen._base.tree import PyTree

_LINE_SEARCH = (
    "a line search would judge steps by the loss alone, and reject those towards the constraints. "
    "Use an optimiser with a learning rate, or jaxpen.solve."
)
_LOOKAHEAD = (
    "lookahead keeps two sets of weights, and its slow ones would break the constraints. Wrap the "
    "fast optimiser alone."
)
_REFUSED_STATES = {
    optax.contrib.ScheduleFreeState: (
        "a schedule-free optimiser is deployed at other weights than those that constrain sees, "
        "and they would break the constraints. Use optax.adamw with a decaying rate."
    ),
    optax.contrib.SAMState: (
        "SAM takes gradients at perturbed weights, where constrain cannot add the constraints' "
        "force. Compute SAM's gradient of the loss yourself, and pass it as grads."
    ),
    optax.contrib.DifferentiallyPrivateAggregateState: (
        "dpsgd needs a gradient for each example, and the constraints' force would not be private. "
        "Aggregate the gradients before you pass them to constrain."
    ),
    optax.LookaheadState: _LOOKAHEAD,
    optax.ScaleByZoomLinesearchState: _LINE_SEARCH,
    optax.ScaleByBacktrackingLinesearchState: _LINE_SEARCH,
}


def checked_optimizer(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer is a {type(optimizer).__name__}, not an optax optimiser. Pass one with its "
            "learning rate, such as optax.adam(1e-3)."
        )
    return optax.with_extra_args_support(optimizer)


def is_placeholder(params: PyTree) -> bool:
    """Whether `params` is the empty stand-in that `optax.tree_map_params` passes to `init`."""
    return type(params).__module__.startswith("optax.") and not jax.tree.leaves(params)


def refuse_params(params: PyTree) -> None:
    if is_placeholder(params):
        raise ValueError(
            "tree_map_params needs the state's structure, which depends on the parameters' sizes. "
            "Call this optimiser's init on the parameters first; jax.eval_shape will do."
        )
    if isinstance(params, optax.LookaheadParams):
        raise ValueError(f"params: {_LOOKAHEAD}")


def start_state(optimizer: Any, params: PyTree, given: optax.OptState) -> optax.OptState:
    """Return a new state of `optimizer`, or the one that was `given`, if it is of that kind."""
    state = optimizer.init(params) if given is None else jax.eval_shape(optimizer.init, params)
    for node in _find_states(state, *_REFUSED_STATES):
        raise ValueError(f"optimizer: {_REFUSED_STATES[type(node)]}")
    given = state if given is None else given
    expected, found = ([jnp.shape(a) for a in jax.tree.leaves(each)] for each in (state, given))
    if expected != found:
        raise ValueError(
            f"inner_state has arrays of shapes {found}, but the wrapped optimiser's state has "
            f"{expected}. Pass the state of that same optimiser, for these parameters."
        )
    # NNX wraps each array of a state in a variable, and `nnx.Optimizer` does so again.
    return jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(given))


def keeps_corrections(state: optax.OptState) -> bool:
    """Mechanic rebuilds the parameters from its own sums, and so undoes any other move."""
    return not _find_states(state, optax.contrib.MechanicState)


def _find_states(state: optax.OptState, *kinds: type) -> list[Any]:
    """An optimiser is only a pair of functions, so it is known by the types in its state."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds))
    return [node for node in nodes if isinstance(node, kinds)]


def refuse_keywords(keywords: dict[str, Any]) -> None:
    if "value_fn" in keywords:
        raise ValueError(f"value_fn: {_LINE_SEARCH}")
