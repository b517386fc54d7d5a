"""A function as the operations that it traces, with the numbers that it read as plain data.

`jax.jit` knows a function by its identity, and keeps the values that it first saw. A solver built
on that would verify, and report success on, a problem that the user has since changed.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var, jaxpr_as_fun

from jaxpen._base.jaxprs import close_jaxpr, inner_jaxprs
from jaxpen._base.placement import Site
from jaxpen._base.tree import PyTree, is_readable
from jaxpen._problem.jaxpr_key import jaxpr_key, values_in, without_stale_copies

_MOST_LITERALS = 64
"""An unrolled loop has thousands, which as arguments take several times as long to compile. Those
in the middle of such a function stay in its code."""


class Code:
    """A jaxpr of (constants, literals, arguments), equal to any that computes the same.

    Attributes:
        first_argument: For each input of the jaxpr, whether it is a leaf of the first argument.
        outputs: The shapes of what the function returns.
        function: The original, where a mesh may call for another trace. Otherwise it is let go,
            so that a cached program keeps nothing of the user's alive.
    """

    def __init__(self, jaxpr: Any, inputs: Any, outputs: Any, function: Any, rules: bool) -> None:
        self.jaxpr, self.outputs = close_jaxpr(jaxpr), outputs
        self.function = function if jax.device_count() > 1 else None
        first = len(jaxpr.invars) - inputs.num_leaves
        leaves = range(first, first + inputs.children()[0].num_leaves)
        self.first_argument = [index in leaves for index in range(len(jaxpr.invars))]
        self._inputs = inputs
        self._key = jaxpr_key(jaxpr, rules=rules), inputs, jax.tree.structure(outputs)

    @property
    def arguments(self) -> tuple[PyTree, ...]:
        """The shapes of what the function was traced for."""
        kinds = self.jaxpr.in_avals[len(self.first_argument) - self._inputs.num_leaves :]
        return self._inputs.unflatten(
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in kinds
        )

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of all its primitives, within calls and loops too."""
        return frozenset(_operations_in(self.jaxpr))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)


@jax.tree_util.register_pytree_node_class
class Traced:
    """A callable pytree. Its leaves are arguments of a program, so new values compile nothing."""

    def __init__(
        self, code: Code, constants: list[Any], literals: list[Any], site: Any = None
    ) -> None:
        self.code, self._constants, self._literals, self.site = code, constants, literals, site

    def at(self, site: Site) -> "Traced":
        """The same function, to be evaluated at `site`, which sizes its chunks."""
        return Traced(self.code, self._constants, self._literals, site)

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = jaxpr_as_fun(self.typed_for(args))(*self.inputs(args))
        return jax.tree.unflatten(jax.tree.structure(self.code.outputs), outputs)

    def inputs(self, args: tuple[PyTree, ...]) -> list[Any]:
        """The code's, for a call with `args`."""
        literals = [number for packed in self._literals for number in jnp.unstack(packed)]
        return [*self._constants, *literals, *jax.tree.leaves(args)]

    @property
    def constants(self) -> list[Any]:
        """The arrays that the function closes over, which are the code's first inputs."""
        return self._constants

    @property
    def captured(self) -> list[Any]:
        """The values of the code's leading inputs."""
        packs = (np.asarray(pack) if is_readable(pack) else pack for pack in self._literals)
        return [*self._constants, *itertools.chain(*packs)]

    def numbers(self) -> list[Any]:
        """All that the function read, or has written in it."""
        returned = [atom.val for atom in self.code.jaxpr.jaxpr.outvars if isinstance(atom, Literal)]
        return [*self.captured, *values_in(self.code.jaxpr), *returned]

    def typed_for(self, args: tuple[PyTree, ...]) -> Any:
        """A jaxpr's types name the mesh that it was traced on, so another needs another trace."""
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        is_plain = all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))
        if is_plain or self.code.function is None:
            return self.code.jaxpr
        return trace(self.code.function, *args, rules=False).code.jaxpr

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Code, Any]]:
        return (self._constants, self._literals), (self.code, self.site)

    @classmethod
    def tree_unflatten(cls, static: tuple[Code, Any], children: tuple[Any, ...]) -> "Traced":
        return cls(static[0], children[0], children[1], static[1])


def trace(function: Callable[..., PyTree], *args: PyTree, rules: bool = True) -> Traced:
    """`function` as it stands now, for arguments shaped like `args`.

    Its custom derivative `rules` matter only if it will be differentiated.
    """
    shapes = []

    def fresh_trace() -> Any:
        # Under a new lambda, since JAX would answer for `function` itself from its cache.
        jaxpr, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        shapes.append(outputs)
        return jaxpr

    traced = without_stale_copies(fresh_trace)
    jaxpr, by_dtype = traced.jaxpr, collections.defaultdict[np.dtype, dict[Any, Any]](dict)
    operands = [list(equation.invars) for equation in jaxpr.eqns] + [list(jaxpr.outvars)]
    places = [
        (atoms, index)
        for atoms, equation in itertools.zip_longest(operands, jaxpr.eqns)
        for index, atom in enumerate(atoms)
        # XLA turns a known exponent into products or a root, which are many times faster.
        if _is_real_literal(atom) and not (index and equation and equation.primitive.name == "pow")
    ]
    del places[_MOST_LITERALS // 2 : -_MOST_LITERALS // 2]
    for atoms, index in places:
        literal, atoms[index] = atoms[index], Var(atoms[index].aval)
        by_dtype[literal.aval.dtype][atoms[index]] = literal.val
    variables = [variable for group in by_dtype.values() for variable in group]
    jaxpr = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *variables, *jaxpr.invars],
        outvars=operands[-1],
        eqns=[e.replace(invars=atoms) for e, atoms in zip(jaxpr.eqns, operands, strict=False)],
    )
    literals = [np.array(list(group.values()), dtype) for dtype, group in by_dtype.items()]
    code = Code(jaxpr, jax.tree.structure(args), shapes[-1], function, rules)
    return Traced(code, list(traced.consts), literals)


def _operations_in(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in inner_jaxprs(equation):
            yield from _operations_in(inner)


def _is_real_literal(atom: Any) -> bool:
    is_scalar = isinstance(atom, Literal) and not np.ndim(atom.val)
    return is_scalar and jnp.issubdtype(atom.aval.dtype, jnp.floating)
