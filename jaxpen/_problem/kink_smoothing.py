"""The kinks of a traced function, found among its operations and replaced by smooth formulas."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxpen._base.jaxprs import CALLS, LAYOUTS, apply_equation, inner_jaxprs, is_real
from jaxpen._base.tree import PyTree
from jaxpen._problem.dataflow import WITHOUT_SLOPE, Dataflow, Place
from jaxpen._problem.interpreter import Interpreter
from jaxpen._problem.kink_formulas import KinkSmoothing, lead_of
from jaxpen._problem.traced import Code, Traced, trace

KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"}
_ORDERINGS = {"sort", "top_k"}
_LONGEST_SORT = 2**14
"""The derivatives of a longer sorting network would fill the memory."""
_CHECKPOINTS = {"checkpoint", "remat2"}
_SUMS = {*LAYOUTS, "convert_element_type", "add", "add_any", "reduce_sum", "cumsum", "gather"}
_SUMS |= {"scatter-add", "scatter_add", "concatenate", "dynamic_slice", "select_n"}
"""With products by constants, they keep a sum of squares one."""
_ENTRYWISE = {"convert_element_type", "add", "sub", "mul", "div", "neg", "not", "abs", "select_n"}


def call_smoothed(
    function: Traced, smoothing: KinkSmoothing, *args: PyTree, is_outer: bool = False
) -> Array:
    """Return `function(*args)`, with each kink that the first argument reaches smoothed.

    If the function `is_outer`, so is each that the means reach.
    """
    smoother = _Smoother(smoothing, function.code, function.inputs(args), is_outer)
    return smoother.call(function.typed_for(args))


def sum_over_kinks(
    function: Traced, of_lead: Callable[[Array], Array], *args: PyTree
) -> list[Array]:
    """Return `of_lead` at each kink, in the order of `call_smoothed`, summed over any trips."""

    def visit(sums: list[Array] | None, shapes: list[Any]) -> list[Array]:
        places = itertools.cycle(range(len(sums or [0])))

        def note(lead: Array) -> Array:
            amount, place = of_lead(lead), next(places)
            shapes.append(jax.ShapeDtypeStruct(amount.shape, amount.dtype))
            if sums:
                smoother.state = [
                    a + amount if n == place else a for n, a in enumerate(smoother.state)
                ]
            return jnp.zeros(()) + jnp.finfo(lead.dtype).tiny ** 0.25

        smoother = _Smoother(KinkSmoothing(note), function.code, function.inputs(args), False)
        smoother.state = sums
        smoother.call(function.typed_for(args))
        return smoother.state

    shapes: list[Any] = []
    jax.eval_shape(lambda: visit(None, shapes))
    return visit([jnp.zeros(shape.shape, shape.dtype) for shape in shapes], [])


@functools.lru_cache(256)
def has_kinks(code: Code, is_outer: bool) -> bool:
    """Return whether the smoothed function has a slope in the width.

    The maximum within a softmax gives it none.
    """

    def evaluate_smooth(width: Array, *inputs: Array) -> Array:
        return _Smoother(KinkSmoothing(lambda _: width), code, inputs, is_outer).call(code.jaxpr)

    flow = Dataflow(trace(evaluate_smooth, np.float32(1), *code.jaxpr.in_avals, rules=False).code)
    return not flow.sloped().isdisjoint(flow.outputs)


def is_rectifier(operation: str, settings: dict[str, Any]) -> bool:
    """`relu` has a custom derivative. So has `softplus`, whose inner kinks cancel."""

    def has_only_kinks(function: Any) -> bool:
        return all(
            has_only_kinks(e.params["jaxpr"])
            if e.primitive.name in CALLS
            else e.primitive.name in KINKS
            for e in function.eqns
        )

    inner = settings["call_jaxpr"] if operation == "custom_jvp_call" else None
    return inner is not None and bool(inner.eqns) and has_only_kinks(inner)


def contains(function: Any, operations: set[str]) -> bool:
    """Return whether a jaxpr has one of these `operations`, at any depth."""
    return any(
        e.primitive.name in operations or any(contains(b, operations) for b in inner_jaxprs(e))
        for e in function.eqns
    )


class _Step(NamedTuple):
    """An array that is `yes` where it `holds` that `lead` is positive, and `no` elsewhere."""

    holds: Array
    lead: Array
    yes: Array
    no: Array


class _Mark(NamedTuple):
    """What is known of an array.

    Attributes:
        is_sloped: Whether it may have a slope in the parameters.
        is_square: Whether it is a sum of squares of such arrays, or a quadratic form.
        step: Gives its form, if it has no slope but follows a comparison of such arrays.
    """

    is_sloped: bool = False
    is_square: bool = False
    step: Callable[[], _Step] | None = None


class _Smoother(Interpreter):
    """A `while_loop` or a custom derivative, other than a rectifier's, is left as it is."""

    def __init__(
        self, smoothing: KinkSmoothing, code: Code, inputs: Sequence[Any], is_outer: bool
    ) -> None:
        self._smoothing, self._inputs = smoothing, inputs
        # By identity. Each array is kept, so that no other takes its place.
        self._marks: dict[int, tuple[Any, _Mark]] = {}
        sloped = [*code.first_argument[:-1], code.first_argument[-1] or is_outer]
        for value, is_sloped in zip(inputs, sloped, strict=True):
            self._mark(value, _Mark(is_sloped))

    def call(self, jaxpr: Any) -> Array:
        return self.run(jaxpr, (), *self._inputs)[0]

    def begin_trip(self, carry: list[Any], entries: list[Any], scanned: list[Any]) -> None:
        for value in carry:
            self._mark(value, _Mark(is_sloped=True))
        for value, whole in zip(entries, scanned, strict=True):
            self._mark(value, _Mark(self._mark_of(whole).is_sloped))

    def apply(self, jaxpr: Any, equation: Any, place: Place, operands: list[Any]) -> list[Any]:
        name, marks = equation.primitive.name, list(map(self._mark_of, operands))
        plain = functools.partial(apply_equation, jaxpr, equation)
        if not any(mark.is_sloped or mark.step for mark in marks):
            return plain(operands)
        if formula := self._find_formula(equation, place, operands, marks, plain):
            results = self._if_on(formula, plain, operands)
        elif name in CALLS or name == "closed_call" or (name in _CHECKPOINTS and self.state):
            return self.enter(equation, place, operands) or []
        elif name in _CHECKPOINTS:
            body = functools.partial(self.enter, equation, place, operands)
            results = jax.checkpoint(lambda: body(), policy=equation.params["policy"])()
        elif name in ("scan", "cond"):
            results = self.enter(equation, place, operands) or []
        else:
            results = plain(operands)
        is_sloped = any(mark.is_sloped for mark in marks) and name not in WITHOUT_SLOPE
        step = _follow_step(equation, operands, marks, plain)
        for result in results:
            self._mark(result, _Mark(is_sloped, _is_square(equation, operands, marks), step))
        return results

    def _mark(self, value: Any, mark: _Mark) -> None:
        if mark.step:
            self._marks[id(value)] = value, _Mark(step=mark.step)
        elif mark.is_sloped and is_real(value):
            self._marks[id(value)] = value, mark

    def _mark_of(self, value: Any) -> _Mark:
        return self._marks.get(id(value), (None, _Mark()))[1]

    def _if_on(
        self, formula: Callable[[], list[Array]], plain: Callable[..., Any], operands: list[Any]
    ) -> list[Array]:
        smoothing = self._smoothing
        if (is_on := smoothing.is_on) is None:
            return formula()
        # The kinks within a rectifier are switched as one.
        self._smoothing = smoothing._replace(is_on=None)
        smoothed, self._smoothing = formula(), smoothing
        # At the tip of a norm the plain slope is NaN, which no weight of zero cancels.
        held = [
            jnp.where(is_on, jax.lax.stop_gradient(a), a) if self._mark_of(a).is_square else a
            for a in operands
        ]
        return [jnp.where(is_on, *pair) for pair in zip(smoothed, plain(held), strict=True)]

    def _find_formula(
        self, equation: Any, place: Place, operands: list[Any], marks: list[_Mark], plain: Any
    ) -> Callable[[], list[Array]] | None:
        """Return what gives the equation's smoothed results, if it has a kink."""
        name, settings, smooth = equation.primitive.name, equation.params, self._smoothing
        if not any(mark.is_sloped for mark in marks) or any(map(jnp.iscomplexobj, operands)):
            return None
        first, *others = operands
        if not np.size(first):
            return None
        if name in KINKS:
            return lambda: [_smooth_kink(smooth, name, settings, operands)]
        if is_rectifier(name, settings):
            return lambda: self.enter(equation, place, operands) or []
        if name in _ORDERINGS and not others:
            axis = settings.get("dimension", settings.get("axis", -1))
            if first.shape[axis] <= _LONGEST_SORT:
                return lambda: [_smooth_order(smooth, first, axis, settings), *plain([first])[1:]]
        if marks[0].is_square and _exponent(equation) == 0.5:
            return lambda: [smooth.root(first)]
        if name in CALLS and settings["name"] == "hypot" and len(operands) == 2:
            return lambda: [smooth.root(first**2 + others[0] ** 2)]
        if name == "mul" or (name == "select_n" and marks[0].step):
            step = _split_at_step(operands, marks, plain)
            return step and (lambda: [smooth.choose(*step())])
        return None


def _smooth_kink(
    smooth: KinkSmoothing, name: str, settings: dict[str, Any], operands: list[Any]
) -> Array:
    first, sign = operands[0], -1 if name.endswith("min") else 1
    if name == "abs":
        return smooth.maximum(first, -first)
    if name == "clamp":
        return smooth.minimum(smooth.maximum(first, operands[1]), operands[2])
    if name.startswith("reduce"):
        return sign * smooth.largest(sign * first, settings["axes"])
    if name.startswith("cum"):
        axis, order = settings["axis"], -1 if settings["reverse"] else 1
        found = smooth.running_largest(sign * jnp.moveaxis(first, axis, -1)[..., ::order])
        return sign * jnp.moveaxis(found[..., ::order], -1, axis)
    return sign * smooth.maximum(sign * first, sign * operands[1])


def _smooth_order(
    smooth: KinkSmoothing, values: Array, axis: int, settings: dict[str, Any]
) -> Array:
    rising = smooth.sort(jnp.moveaxis(values, axis, -1))
    chosen = rising[..., ::-1][..., : settings["k"]] if "k" in settings else rising
    return jnp.moveaxis(chosen, -1, axis)


def _follow_step(
    equation: Any, operands: list[Any], marks: Sequence[_Mark], plain: Any
) -> Callable[[], _Step] | None:
    """Return the `step` of the equation's result. Nothing is computed until a kink needs it."""
    name, first = equation.primitive.name, marks[0].step

    def comparison(lead: Array) -> _Step:
        (holds,) = plain(operands)
        return _Step(holds, lead, jnp.ones_like(holds), jnp.zeros_like(holds))

    def signed_lead(holds: Array, mark: _Mark) -> Array:
        # A test that the parameters do not move is infinitely far from changing.
        step = mark.step() if mark.step else _Step(holds, jnp.array(np.inf), holds, holds)
        return jnp.where(step.yes, step.lead, -step.lead)

    def join_comparisons() -> _Step:
        one, other = map(signed_lead, operands, marks)
        return comparison(jnp.where((one < other) == (name == "and"), one, other))

    if any(mark.is_sloped for mark in marks):
        sides = operands if name in ("gt", "ge") else operands[::-1]
        is_comparison = name in ("gt", "ge", "lt", "le")
        return (lambda: comparison(lead_of(*sides))) if is_comparison else None
    if name in ("and", "or") and operands[0].dtype == bool:
        return join_comparisons
    if first and name in LAYOUTS and len(operands) == 1:
        return lambda: _Step(*(equation.primitive.bind(a, **equation.params) for a in first()))
    return _split_at_step(operands, marks, plain) if name in _ENTRYWISE else None


def _split_at_step(
    operands: list[Any], marks: Sequence[_Mark], plain: Any
) -> Callable[[], _Step] | None:
    """Return an entrywise operation on each side of the step, if just one operand has a step."""
    stepped = [(index, mark.step) for index, mark in enumerate(marks) if mark.step]
    if len(stepped) != 1:
        return None
    ((index, step_of),) = stepped

    def split() -> _Step:
        step = step_of()
        sides = (plain([*operands[:index], a, *operands[index + 1 :]])[0] for a in step[2:])
        return _Step(*jnp.broadcast_arrays(step.holds, step.lead, *sides))

    return split


def _exponent(equation: Any) -> Any:
    """Return that of a power of the first operand, if it is known."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name == "pow":
        return last.val if isinstance(last, Literal) and not np.ndim(last.val) else None
    return {"sqrt": 0.5, "square": 2, "integer_pow": equation.params.get("y")}.get(name)


def _is_square(equation: Any, operands: list[Any], marks: Sequence[_Mark]) -> bool:
    name, sloped = equation.primitive.name, [mark for mark in marks if mark.is_sloped]
    if _exponent(equation) == 2:
        return True
    if name in ("mul", "dot_general") and len(sloped) == 2:
        return name == "dot_general" or operands[0] is operands[1]
    is_scaled = name in ("mul", "dot_general") or (name == "div" and not marks[1].is_sloped)
    return (is_scaled or name in _SUMS) and all(mark.is_square for mark in sloped)
