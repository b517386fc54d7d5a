"""What `constrain` asks of the optimiser that it wraps, and those that it must refuse."""

from typing import Any

import jax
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


def refuse_state(state: optax.OptState) -> None:
    """An optimiser is only a pair of functions, so it is known by the types in its state."""
    kinds = tuple(_REFUSED_STATES)
    for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds)):
        if isinstance(node, kinds):
            raise ValueError(f"optimizer: {_REFUSED_STATES[type(node)]}")


def refuse_keywords(keywords: dict[str, Any]) -> None:
    if "value_fn" in keywords:
        raise ValueError(f"value_fn: {_LINE_SEARCH}")
