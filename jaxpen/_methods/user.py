"""A user's own method, traced afresh at each call as the terms are."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpen._base.counts import Counts
from jaxpen._base.keys import any_key
from jaxpen._base.tree import PyTree, Static, strongly_typed
from jaxpen._methods.protocol import Info, Method
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem
from jaxpen._problem.traced import Traced, trace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserMethod:
    """`init` and `step` as traced at this call, so that no setting of theirs can go stale.

    They were given the problem as the user stated it, whose arrays are among `inputs`.
    """

    inputs: list[Any]
    traced_init: Traced
    traced_step: Traced

    @classmethod
    def of(cls, method: Method, problem: Problem, params: PyTree) -> "UserMethod":
        is_plain = jax.tree_util.all_leaves([method])
        inputs, structure = jax.tree.flatten((Static(method) if is_plain else method, problem))
        dtype = Packing.of(params).dtype

        def init(inputs: list[Any], params: PyTree, key: Array) -> Any:
            # With its settings as they were given, so that it can validate them.
            state = method.init(jax.tree.unflatten(structure, inputs)[1], params, key)
            if not (hasattr(state, "params") and isinstance(getattr(state, "counts", 0), Counts)):
                raise TypeError(
                    f"{type(method).__name__}.init returned a {type(state).__name__}. A state "
                    "needs the fields `params` and `counts`, which starts as Counts.zero()."
                )
            return jax.tree.map(strongly_typed, state)

        def step(inputs: list[Any], state: Any) -> tuple[Any, Info]:
            held, problem = jax.tree.unflatten(structure, inputs)
            state, info = (method if is_plain else held).step(problem, state)
            estimates: dict[str, Any] = {
                name: jnp.asarray(getattr(info, name, jnp.nan), dtype) for name in Info._fields[:4]
            }
            return state, (info if isinstance(info, Info) else Info())._replace(**estimates)

        traced_init = trace(init, inputs, params, any_key(), rules=False)
        return cls(inputs, traced_init, trace(step, inputs, traced_init.code.outputs, rules=False))

    @property
    def assesses(self) -> bool:
        return self.traced_step.code.outputs[1].assessment is not None

    def init(self, problem: Problem, params: PyTree, key: Array) -> Any:
        return self.traced_init(self.inputs, params, key)

    def step(self, problem: Problem, state: Any) -> tuple[Any, Info]:
        return self.traced_step(self.inputs, state)
