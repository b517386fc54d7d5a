"""Products of chosen rows of a sparse matrix, in work that follows those rows' own entries.

Shapes in JAX are fixed, so under `vmap` every row would be as long as the longest. A loop can take
just the entries that there are, but has no reverse mode. So the product is a primitive, with rules
for `vmap` and for derivatives. It is one of the three contractions of

    Σ entries[e] · rows[r, k] · columns[column of e, k]   over rows r, their entries e, outputs k

each of which takes two of the factors and gives the third. They are each other's transposes.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxpen._data.sparse_kernels import (
    Contraction,
    Factor,
    Pieces,
    contract_by_pieces,
    contract_on_cpu,
)

PRODUCT = "sparse_product"


def row_times(values: Array, columns: Array, span: Any, w: Array, pieces: Pieces) -> Array:
    """Return `row @ w` for a matrix `w`. The row's `span` is its first entry and its length."""
    w = w.astype(jnp.result_type(values, w))
    spans = jnp.concatenate([span, np.zeros(1, np.int32)])[None]
    form = Contraction(Factor.ROWS, (1, w.shape[1]), w.dtype, pieces)
    return contract(columns, spans, values, w, form=form)[0]


def contract(columns: Array, spans: Array, a: Array, b: Array, *, form: Contraction) -> Array:
    """Bind the primitive. Each of `spans` is a row's first entry, length, and shift of columns."""
    return _product.bind(columns, spans, a, b, form=form)


def _transpose(
    cotangent: Any, columns: Array, spans: Array, *operands: Any, form: Contraction
) -> list[Any]:
    factors = form.by_factor(*operands)
    wanted = next(factor for factor in factors if ad.is_undefined_primal(factors[factor]))
    aval, known = factors[wanted].aval, factors | {form.gives: ad.instantiate_zeros(cotangent)}
    form = dataclasses.replace(form, gives=wanted, shape=aval.shape, dtype=aval.dtype)
    found = contract(columns, spans, *(known[f] for f in Factor if f != wanted), form=form)
    return [None, None, *(found if factor == wanted else None for factor in factors)]


def _batch(operands: Any, axes: Any, *, form: Contraction) -> tuple[Array, int]:
    """Make a batch one larger product: with more outputs if it can be, otherwise more rows."""
    for array, axis in zip(operands, axes, strict=True):
        sharding = jax.typeof(array).sharding
        if axis is not None and len(sharding.spec) and sharding.spec[axis] is not None:
            return _batch_by_device(operands, axes, form, sharding.mesh, sharding.spec[axis]), 0
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    (columns, spans, *_), shape = operands, form.shape
    factors = form.by_factor(*zip(operands[2:], axes[2:], strict=True))
    differs = {form.gives: True} | {f: axis is not None for f, (_, axis) in factors.items()}
    differs[Factor.ENTRIES] |= axes[0] is not None

    if axes[1] is None and not differs[Factor.ENTRIES]:
        (values, _), (dense, axis) = factors.values()
        wider = dataclasses.replace(form, shape=(shape[0], size * shape[1]))
        dense = lax.collapse(jnp.moveaxis(dense, axis, 1), 1, 3)
        found = contract(columns, spans, values, dense, form=wider)
        return found.reshape(shape[0], size, shape[1]), 1

    def leading(array: Array, axis: int | None) -> Array:
        return lax.broadcast(array, (size,)) if axis is None else jnp.moveaxis(array, axis, 0)

    def join_batch(array: Array, axis: int | None) -> Array:
        return lax.collapse(leading(array, axis), 0, 2)

    # Each instance has its own rows, and its own entries and columns where those differ.
    lengths = {form.gives: shape[0]} | {f: a.shape[n == 0] for f, (a, n) in factors.items()}
    strides = [differs[f] * lengths[f] * (f != Factor.ROWS) for f in Factor]
    if size * max(strides) >= 2**31:
        raise ValueError(
            f"A batch of {size:,} products of a sparse row, each with its own {max(strides):,} "
            "numbers, is too large. In `row @ w`, let `w` be the same for every row."
        )
    spans = leading(spans, axes[1])
    if any(strides):
        spans += jnp.arange(size, dtype=np.int32)[:, None, None] * np.array([[strides]], np.int32)
    found = contract(
        join_batch(columns, axes[0]) if differs[Factor.ENTRIES] else columns,
        join_batch(spans, 0),
        *(
            join_batch(*pair) if differs[f] or f == Factor.ROWS else pair[0]
            for f, pair in factors.items()
        ),
        form=dataclasses.replace(form, shape=(size * shape[0], *shape[1:])),
    )
    return found.reshape(size, *shape), 0


def _batch_by_device(operands: Any, axes: Any, form: Contraction, mesh: Any, split: Any) -> Array:
    """Contract each device's part of a batch that is `split` over explicit axes, by itself."""
    if jax.__version_info__ < (0, 9):
        raise ValueError(
            "A sparse matrix on an explicit mesh axis needs JAX 0.9 or later. Upgrade JAX, or give "
            "`shard` a list of devices or a mesh with automatic axes."
        )
    operands = [
        a if n is None else jnp.moveaxis(a, n, 0) for a, n in zip(operands, axes, strict=True)
    ]
    axes = tuple(None if axis is None else 0 for axis in axes)
    specs = tuple(PartitionSpec() if axis is None else PartitionSpec(split) for axis in axes)
    operands = jax.sharding.reshard(operands, [NamedSharding(mesh, spec) for spec in specs])
    own = jax.vmap(functools.partial(contract, form=form), axes)
    on_each = jax.shard_map(
        own, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(split), check_vma=False
    )
    return on_each(*operands)


def _mesh_of(types: Any) -> Any:
    return next((kind.sharding.mesh for kind in types if not kind.sharding.mesh.empty), None)


def _abstract_eval(*types: Any, form: Contraction) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec()) if (mesh := _mesh_of(types)) else None
    return jax.core.ShapedArray(form.shape, form.dtype, sharding=sharding)


def _make_lowering(kernel: Any) -> Any:
    def on_mesh(*operands: Array, form: Contraction) -> Array:
        # The arrays that a kernel makes must name the same mesh as those that it is given.
        mesh = _mesh_of(map(jax.typeof, operands)) or jax.sharding.get_abstract_mesh()
        with jax.sharding.use_abstract_mesh(mesh):
            return kernel(*operands, form=form)

    return mlir.lower_fun(on_mesh, multiple_results=False)


_product = Primitive(PRODUCT)
_product.def_impl(jax.jit(contract_by_pieces, static_argnames="form"))
_product.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_product, _make_lowering(contract_by_pieces))
mlir.register_lowering(_product, _make_lowering(contract_on_cpu), platform="cpu")
ad.defjvp(
    _product,
    None,
    None,
    lambda change, columns, spans, _, b, form: contract(columns, spans, change, b, form=form),
    lambda change, columns, spans, a, _, form: contract(columns, spans, a, change, form=form),
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
