"""Horizontal fusion of a program's short reductions, which XLA does on a GPU but not on a CPU.

There each norm, maximum or `any` of more than 32 numbers becomes three kernels, each of which takes
longer to compile and to start than to run. They are two fifths of the solver's kernels.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpen._base.jaxprs import close_jaxpr

_MOST_ENTRIES = 2**10
"""A longer reduction gains more from XLA's own, which is vectorised."""
_MOST_TOGETHER = 12
"""Beyond about so many, the partial results no longer fit in registers."""
_OPERATIONS: dict[str, tuple[Callable[[Array, Array], Array], Any]] = {
    "dot_general": (lax.add, 0),
    "reduce_sum": (lax.add, 0),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
    "reduce_or": (lax.bitwise_or, False),
    "reduce_and": (lax.bitwise_and, True),
}
_BODIES = {"cond": "branches", "while": "body_jaxpr", "scan": "jaxpr", "jit": "jaxpr"}


def fuse_reductions(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, with independent reductions made in one pass."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    used = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
    fused = _fuse_jaxpr(close_jaxpr(used, traced.consts), {})
    found = jaxpr_as_fun(fused)(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _fuse_jaxpr(closed: Any, done: dict[Any, Any]) -> Any:
    """Schedule each equation as early as it can be. A stage ends with all its reductions."""
    if closed in done:
        return done[closed]
    stages: dict[Any, int] = {}
    plain, reductions = (collections.defaultdict[int, list[Any]](list) for _ in range(2))
    for equation in _without_repeats(closed.jaxpr):
        # Effects keep their order, as if each read what the last one wrote.
        reads = [a for a in equation.invars if not isinstance(a, Literal)]
        effect = ["effects"] if equation.effects else []
        stage = max((stages.get(a, 0) for a in reads + effect), default=0)
        is_fused = _is_short_reduction(equation)
        (reductions if is_fused else plain)[stage].append(_fuse_bodies(equation, done))
        stages.update(dict.fromkeys([*equation.outvars, *effect], stage + is_fused))
    equations = [
        equation
        for stage in range(max(stages.values(), default=0) + 1)
        for equation in (*plain[stage], *_fuse_stage(reductions[stage]))
    ]
    done[closed] = close_jaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)
    return done[closed]


def _without_repeats(jaxpr: Any) -> list[Any]:
    """Eliminate common subexpressions, which XLA could not find among fused reductions."""
    first: dict[Any, Any] = {}
    same: dict[Any, Any] = {}
    kept, returned = [], {a for a in jaxpr.outvars if not isinstance(a, Literal)}
    for equation in jaxpr.eqns:
        operands = [a if isinstance(a, Literal) else same.get(a, a) for a in equation.invars]
        read = (
            (a.aval, np.asarray(a.val).tobytes()) if isinstance(a, Literal) else a for a in operands
        )
        key = equation.primitive, *read, *equation.params.items()
        earlier = first.setdefault(key, equation)
        if earlier is equation or equation.effects or returned.intersection(equation.outvars):
            kept.append(equation.replace(invars=operands))
        else:
            same.update(zip(equation.outvars, earlier.outvars, strict=True))
    return kept


def _is_short_reduction(equation: Any) -> bool:
    if equation.primitive.name not in _OPERATIONS or equation.outvars[0].aval.shape:
        return False
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    # Adding in order loses digits that float32 cannot spare.
    is_exact = all(kind.dtype == kinds[0].dtype for kind in kinds) and kinds[0].dtype in (
        bool,
        float,
    )
    is_product = len(equation.invars) > 1
    return (
        is_exact and 32 < kinds[0].size <= _MOST_ENTRIES and (kinds[0].ndim == 1 or not is_product)
    )


def _fuse_bodies(equation: Any, done: dict[Any, Any]) -> Any:
    if (name := _BODIES.get(equation.primitive.name)) is None:
        return equation
    bodies = jax.tree.map(lambda body: _fuse_jaxpr(body, done), equation.params[name])
    return equation.replace(params={**equation.params, name: bodies})


def _fuse_stage(equations: list[Any]) -> list[Any]:
    equations, fused = sorted(equations, key=lambda e: -e.invars[0].aval.size), []
    while equations:
        longest = equations[0].invars[0].aval.size
        count = min(sum(2 * e.invars[0].aval.size >= longest for e in equations), _MOST_TOGETHER)
        group, equations = equations[:count], equations[count:]
        kinds = tuple((e.primitive.name, tuple(a.aval for a in e.invars)) for e in group)
        invars, outvars = [a for e in group for a in e.invars], [e.outvars[0] for e in group]
        fused.append(_trace_reduction(kinds).replace(invars=invars, outvars=outvars))
    return fused


@functools.lru_cache(512)
def _trace_reduction(kinds: tuple[tuple[str, tuple[Any, ...]], ...]) -> Any:
    """Return the equation of one pass that makes all these reductions."""
    combine, identities = zip(*(_OPERATIONS[name] for name, _ in kinds), strict=True)

    @jax.jit
    def reduce_together(operands: list[list[Array]]) -> Any:
        vectors = [math.prod(factors[1:], start=factors[0]).ravel() for factors in operands]
        starts = [jnp.asarray(a, v.dtype) for a, v in zip(identities, vectors, strict=True)]
        longest = max(map(len, vectors))
        padded = [
            lax.pad(v, a, [(0, longest - len(v), 0)]) for v, a in zip(vectors, starts, strict=True)
        ]
        return lax.reduce(
            padded,
            starts,
            lambda a, b: [f(*pair) for f, *pair in zip(combine, a, b, strict=True)],
            [0],
        )

    shapes = [[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals] for _, avals in kinds]
    return jax.make_jaxpr(reduce_together)(shapes).eqns[0]
