"""A function evaluated so as to show whether an index out of range changes its result.

An index may be out of range on purpose, as padding that a mask then hides. So what was read at
such an index is replaced by other numbers, and the results are compared.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.jaxprs import apply_equation, is_real
from jaxpen._base.tree import PyTree, is_key
from jaxpen._problem.dataflow import Place
from jaxpen._problem.index_ranges import indexed_axes
from jaxpen._problem.interpreter import Interpreter
from jaxpen._problem.traced import Traced

# Multiples of 1 + |entry|. The first changes nothing, and the large ones pass a dead zone's edge.
_SHIFTS = np.array([0, 2**-6, 2**10, -(2**10)], np.float32)
# A GPU may add in another order each time.
_ROUNDINGS = 16


def find_stray_index(function: Traced, places: Sequence[Place], *args: PyTree) -> Array:
    """Return for each of `places` whether it is to blame for a result of `function(*args)`."""
    jaxpr, inputs = function.typed_for(args), function.inputs(args)

    @jax.jit
    def evaluate(shift: Array) -> tuple[list[Array], Array]:
        evaluation = _Evaluation(places, shift)
        outputs = evaluation.run(jaxpr, (), *inputs)
        numbers = [jax.random.key_data(a) if is_key(a) else jnp.asarray(a) for a in outputs]
        return numbers, evaluation.state

    def goes_on(carry: Any) -> Array:
        trial, (_, stray), matters = carry
        return (trial == 0) | ((stray > 0) & ~matters & (trial < len(_SHIFTS)))

    def try_shift(carry: Any) -> Any:
        trial, plain, _ = carry
        shifted = evaluate(jnp.asarray(_SHIFTS)[trial])
        # The first trip gives the plain result, so that the function compiles only once.
        plain = jax.tree.map(lambda a, b: jnp.where(trial == 0, a, b), shifted, plain)
        return trial + 1, plain, jnp.array(list(map(_differs, plain[0], shifted[0]))).any()

    blank = jax.tree.map(jnp.zeros_like, evaluate.eval_shape(_SHIFTS[0]))
    _, (_, stray), matters = jax.lax.while_loop(goes_on, try_shift, (np.int32(0), blank, False))
    return matters & (stray == 1 + np.arange(len(places), dtype=np.int32))


def _differs(plain: Array, shifted: Array) -> Array:
    if not is_real(plain):
        return (plain != shifted).any()
    is_close = jnp.isclose(plain, shifted, _ROUNDINGS * jnp.finfo(plain.dtype).eps, 0)
    # A shift may leave the domain, and then a mask of zeros no longer hides it.
    return (jnp.isfinite(shifted) & ~is_close).any()


class _Evaluation(Interpreter):
    """An interpreter that applies `shift` at the indices out of range, in `places` only.

    Attributes:
        state: 1 + the number of a place whose index was out of range, or else 0.
    """

    def __init__(self, places: Sequence[Place], shift: Array) -> None:
        self._numbers = {place: 1 + n for n, place in enumerate(places)}
        self._enclosing = {place[:end] for place in places for end in range(1, len(place), 2)}
        self._shift, self.state = shift, jnp.int32(0)

    def apply(self, jaxpr: Any, equation: Any, place: Place, operands: list[Any]) -> list[Any]:
        if place in self._numbers:
            results, is_stray = self._index(jaxpr, equation, operands)
            found = jnp.where(is_stray, self._numbers[place], 0).astype(np.int32)
            self.state = jnp.maximum(self.state, found)
            return results
        if place in self._enclosing and (entered := self.enter(equation, place, operands)):
            return entered
        return _keep_nan_stray(equation, operands, apply_equation(jaxpr, equation, operands))

    def _index(self, jaxpr: Any, equation: Any, operands: list[Any]) -> tuple[list[Any], Array]:
        operation, shape = equation.primitive.name, np.shape(operands[0])
        is_slice, is_stray = operation == "dynamic_slice", jnp.array(False)
        for axis, place in indexed_axes(operation, equation.params):
            index = operands[1 + place] if is_slice else jnp.asarray(operands[1])[..., place]
            # A narrow dtype may not hold the size.
            index = jnp.asarray(index, np.int32) if index.dtype.itemsize < 4 else index
            is_stray |= (index < 0) | (index >= shape[axis])
        (result,) = apply_equation(jaxpr, equation, operands)
        if operation.startswith("scatter"):
            # The update that was dropped lands on the nearest entry.
            clipping = equation.params | {"mode": jax.lax.GatherScatterMode.CLIP}
            (other,) = apply_equation(jaxpr, equation.replace(params=clipping), operands)
            return [jnp.where(self._shift != 0, other, result)], is_stray.any()
        offsets = () if is_slice else equation.params["dimension_numbers"].offset_dims
        is_shifted = jnp.expand_dims(is_stray, offsets) & (self._shift != 0)
        return [jnp.where(is_shifted, self._shift_entries(result), result)], is_stray.any()

    def _shift_entries(self, entries: Array) -> Array:
        if is_real(entries):
            # `jnp.take` gives NaN.
            entries = jnp.where(jnp.isfinite(entries), entries, 0)
            return entries + self._shift.astype(entries.dtype) * (1 + jnp.abs(entries))
        if is_key(entries):
            return jax.random.wrap_key_data(
                ~jax.random.key_data(entries), impl=jax.random.key_impl(entries)
            )
        if entries.dtype == bool:
            return ~entries
        return jnp.where(self._shift > 0, entries + 1, entries - 1)


def _keep_nan_stray(equation: Any, operands: list[Any], results: list[Any]) -> list[Any]:
    """A missing code, stored as NaN, would be cast to the index 0. Make it out of range."""
    if equation.primitive.name != "convert_element_type":
        return results
    (given,), (cast,) = equation.invars, results
    if jnp.issubdtype(given.aval.dtype, jnp.floating) and jnp.issubdtype(cast.dtype, jnp.integer):
        return [jnp.where(jnp.isnan(operands[0]), jnp.iinfo(cast.dtype).max // 2, cast)]
    return results
