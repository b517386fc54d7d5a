"""The pattern of a matrix, from the traced code of its product with a vector.

Index sets are propagated forwards (Griewank and Walther, 2008, chapter 7). The code is that of the
derivative and not of the function, so custom rules are followed, and the vector meets only the few
operations that are linear. One that has no rule here costs density, never an entry.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpen._base.jaxprs import (
    CALLS,
    apply_equation,
    close_jaxpr,
    inner_jaxprs,
    is_real,
    scan_layout,
)
from jaxpen._base.tree import is_key
from jaxpen._nlp.sparse.index_sets import IndexSets
from jaxpen._nlp.sparse.linear_rules import (
    RULES,
    Varying,
    is_known,
    read_everything,
    sets_of,
    unite_entrywise,
)
from jaxpen._nlp.sparse.moves import MOVES

_WRAPPERS = {*CALLS, "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
_MISREADINGS = AttributeError, LookupError, TypeError, ValueError, NotImplementedError


class Propagation:
    """One reading of a product with a vector of `n` entries.

    Args:
        most: As for `IndexSets`.
        unknown: Receives the name of each operation that is taken to read everything.
    """

    def __init__(self, n: int, most: int, unknown: list[str]) -> None:
        self._table, self._unknown = IndexSets(n, most), unknown

    def find_mask(self, product: Callable[..., jax.Array], vector: Any, *others: Any) -> Any:
        """Return where `product(vector, *others)` can read the vector, whatever the others hold.

        The arguments give only shapes. It raises `TooDense` before the sets grow large.
        """
        traced, n = jax.make_jaxpr(product)(vector, *others), self._table.n
        used = close_jaxpr(dce_jaxpr(traced.jaxpr, [True], instantiate=True)[0], traced.consts)
        seeds = Varying(np.arange(1, n + 1, dtype=np.int32))
        (found,) = self._run(used, [seeds, *[None] * len(others)])
        sizes, columns = self._table.list_indices(sets_of(found, traced.out_avals[0].shape))
        entries = np.ones(len(columns), bool), columns, np.insert(np.cumsum(sizes), 0, 0)
        return scipy.sparse.csr_array(entries, (len(sizes), n))

    def _run(self, function: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*map(_on_host, constants), *inputs], strict=True))

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(jaxpr, equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in _WRAPPERS:
            return self._run(inner_jaxprs(equation)[0], operands)
        if not any(isinstance(operand, Varying) for operand in operands):
            return _fold(jaxpr, equation, operands)
        if name in RULES or name in MOVES or name in self._NESTED:
            # A JAX that gives a primitive other settings must cost no more than density.
            with contextlib.suppress(*_MISREADINGS):
                return self._follow(equation, operands)
        self._unknown.append(name)
        everything = Varying(read_everything(self._table, equation, *operands))
        return [
            Varying(sets_of(everything, out.aval.shape))
            if hasattr(out.aval, "shape") and is_real(out)
            else None
            for out in equation.outvars
        ]

    def _follow(self, equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in self._NESTED:
            return self._NESTED[name](self, equation, operands)
        if name in RULES:
            found = [RULES[name](self._table, equation, *operands)]
        else:
            pairs = zip(operands, equation.invars, strict=True)
            found = _move(equation, [sets_of(value, atom.aval.shape) for value, atom in pairs])
        outputs = zip(found, equation.outvars, strict=True)
        return [Varying(np.broadcast_to(sets, out.aval.shape)) for sets, out in outputs]

    def _either(self, alternatives: Sequence[Any]) -> Varying | None:
        varying = [a.sets for a in alternatives if isinstance(a, Varying)]
        return Varying(unite_entrywise(self._table, varying)) if varying else None

    def _cond(self, equation: Any, operands: list[Any]) -> list[Any]:
        (which, *inputs), branches = operands, equation.params["branches"]
        if is_known(which):
            return self._run(branches[np.clip(which, 0, len(branches) - 1)], inputs)
        each = [self._run(branch, inputs) for branch in branches]
        return list(map(self._either, zip(*each, strict=True)))

    def _while(self, equation: Any, operands: list[Any]) -> list[Any]:
        """Return the least fixed point, which holds for any number of trips."""
        inputs, count = operands[equation.params["cond_nconsts"] :], len(equation.outvars)
        constants, carry = inputs[:-count], [self._either([a]) for a in inputs[-count:]]

        def size(values: list[Any]) -> int:
            return sum(1 + self._table.sizes(a.sets).sum() for a in values if a is not None)

        while True:
            after = self._run(equation.params["body_jaxpr"], [*constants, *carry])
            before, carry = carry, list(map(self._either, zip(carry, after, strict=True)))
            if size(carry) == size(before):
                return carry

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        fixed, carried = scan_layout(equation)
        whole = fixed + carried
        if not carried:
            axes = [None] * whole + [0] * (len(operands) - whole)
            at_once = jax.vmap(jaxpr_as_fun(body), axes, axis_size=length)
            return self._run(_retrace(at_once, equation), operands)
        constants, carry = operands[: whole - carried], operands[whole - carried : whole]
        rows: list[Any] = [None] * length
        for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
            found = self._run(
                body, [*constants, *carry, *(_row(a, step) for a in operands[whole:])]
            )
            carry, rows[step] = found[:carried], found[carried:]
        return [*carry, *map(_stack, zip(*rows, strict=True), body.out_avals[carried:])]

    def _sparse_product(self, equation: Any, operands: list[Any]) -> list[Any]:
        product = functools.partial(_gathered_product, equation.params)
        return self._run(_retrace(product, equation), operands)

    _NESTED: ClassVar[dict[str, Callable[..., list[Any]]]] = {
        "cond": _cond,
        "while": _while,
        "scan": _scan,
        "bcoo_dot_general": _sparse_product,
    }


def _fold(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    """Return the results if the operands are known, since indices and zeros shape the pattern."""
    if equation.effects or any(operand is None for operand in operands):
        return [None] * len(equation.outvars)
    if equation.primitive.name in MOVES and not any(map(is_key, operands)):
        return _move(equation, operands)
    return list(map(_on_host, apply_equation(jaxpr, equation, operands)))


def _move(equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
    found = MOVES[equation.primitive.name](*arrays, **equation.params)
    return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))


def _on_host(array: Any) -> Any:
    return array if is_key(array) else np.asarray(array)


def _retrace(function: Callable[..., Any], equation: Any) -> Any:
    shapes = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars)
    return jax.make_jaxpr(function)(*shapes)


def _row(value: Any, index: int) -> Any:
    if isinstance(value, Varying):
        return Varying(value.sets[index, ...])
    return None if value is None else value[index, ...]


def _stack(values: Sequence[Any], aval: Any) -> Any:
    if any(isinstance(value, Varying) for value in values):
        return Varying(np.stack([sets_of(value, aval.shape) for value in values]))
    return np.stack(values) if all(isinstance(value, np.ndarray) for value in values) else None


def _gathered_product(settings: Any, entries: Any, places: Any, dense: Any) -> Any:
    """Return a BCOO array times a dense one, by operations that have rules."""
    (summed, against), (batch, _) = settings["dimension_numbers"]
    if batch or entries.ndim > 1 or len(summed) != 1 or places.shape[1] > 2:
        raise NotImplementedError("A BCOO product with batch or dense dimensions")
    rows = jnp.moveaxis(dense, against[0], 0)[places[:, summed[0]]]
    products = entries.reshape(-1, *[1] * (rows.ndim - 1)) * rows
    if places.shape[1] == 1:
        return products.sum(0)
    kept = 1 - summed[0]
    return jax.ops.segment_sum(products, places[:, kept], settings["lhs_spinfo"].shape[kept])
