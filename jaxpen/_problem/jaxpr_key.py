"""When two traces are the same computation, so that one compiled program serves both."""

import hashlib
import os
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var, jaxpr_as_fun

from jaxpen._base.float64 import has_x64
from jaxpen._base.jaxprs import CALLS, close_jaxpr, inner_jaxprs, is_real
from jaxpen._base.tree import Static, is_key, is_numpy, is_readable, raise_no_derivative
from jaxpen._problem.call_sites import has_chosen_mode

# Their rules are Python functions, which are traced only when a derivative is taken.
WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_MAY_INDEX = ("gather", "scatter", *CALLS)
_MOST_FETCHED = 2**12
_JAX_SOURCES = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_LAX_SOURCES = os.path.join(_JAX_SOURCES, "lax")
# JAX keeps the traces of its own library's functions, so most inner jaxprs are seen again.
_KNOWN: weakref.WeakKeyDictionary[Any, Static] = weakref.WeakKeyDictionary()


def jaxpr_key(jaxpr: Any, *, rules: bool = True) -> Static:
    """The operations of `jaxpr`, the values written in them, and its custom derivative `rules`."""
    numbers = {variable: n for n, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Hashable:
        return (_type(atom), _value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(map(_type, numbers))]
    for equation in jaxpr.eqns:
        operands = tuple(map(operand, equation.invars))
        if _only_strengthens(equation):
            numbers[equation.outvars[0]] = operands[0]  # type: ignore[assignment]
            continue
        parts.append((operands, operation_key(jaxpr, equation, rules=rules)))
        numbers |= {out: (len(parts), n) for n, out in enumerate(equation.outvars)}
    return Static((*parts, tuple(map(operand, jaxpr.outvars))))


def operation_key(jaxpr: Any, equation: Any, *, rules: bool) -> Hashable:
    """Return what one of the equations of `jaxpr` does, whatever its operands are."""
    name, settings, rule = equation.primitive.name, equation.params.items(), None
    if name in WITH_RULES:
        settings = [("call_jaxpr", equation.params["call_jaxpr"])]
        rule = rules and _rule_key(jaxpr, equation)
    elif _holds_functions(operation := equation.params.get("_prim")):
        settings = [(type(operation).__name__, _expand(operation, equation))]
        rule = rules and _rule_key(jaxpr, equation)
    # It computes the same either way, but an index out of range is a mistake only unasked.
    has_mode = name.startswith(_MAY_INDEX) and has_chosen_mode(equation)
    return equation.primitive, rule, has_mode, *[(k, _setting(v, rules)) for k, v in settings]


def values_in(jaxpr: Any) -> Iterator[Any]:
    """The constants and literals of a closed jaxpr, and of all within it."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(equation):
            yield from values_in(inner)


def forget_copies(values: Iterable[Any]) -> bool:
    """Make JAX forget those of `values` that are its copies of NumPy arrays; return if any was.

    JAX converts an array once, and reuses that copy for as long as anything holds it: even if the
    array has changed in place, or x64 has been switched. It tracks the copy by a weak reference,
    whose callback makes it forget.
    """
    copies = [value for value in values if isinstance(value, np.ndarray)]
    references = [r for copy in copies for r in weakref.getweakrefs(copy)]
    callbacks = [(r.__callback__, r) for r in references if type(r) is weakref.ref]
    for callback, reference in callbacks:
        if callback is not None and reference() is not None:
            callback(reference)
    return bool(callbacks)


def has_foreign_rule(operation: str, settings: dict[str, Any]) -> bool:
    """Return whether an operation has a custom derivative that is not one of JAX's own."""
    rule = getattr(settings.get("jvp_jaxpr_fun"), "debug_info", None)
    is_jaxs = str(getattr(rule, "func_filename", None)).startswith(_JAX_SOURCES)
    return operation in WITH_RULES and not is_jaxs


def without_stale_copies(trace: Any) -> Any:
    """Return the jaxpr from `trace()`, made from the present contents of each NumPy array."""
    jaxpr = trace()
    # With x64 on, a copy is a view, which cannot go stale.
    if forget_copies(values_in(jaxpr)) and not has_x64():
        jaxpr = trace()
        forget_copies(values_in(jaxpr))
    return jaxpr


def _rule_key(jaxpr: Any, call: Any) -> Hashable:
    """The key of the derivative of `call`, an equation of `jaxpr` with a custom rule."""
    rule = getattr(call.params.get("jvp_jaxpr_fun"), "debug_info", None)
    # JAX's own rules do not change, and tracing one takes longer than tracing most terms. But
    # that of `custom_root`, in a folder below, holds the user's functions.
    if os.path.dirname(str(getattr(rule, "func_filename", None))) == _LAX_SOURCES:
        return rule.func_src_info  # type: ignore[union-attr]
    if getattr(rule, "func_name", None) == raise_no_derivative.__name__:
        return raise_no_derivative
    inputs = [Var(atom.aval) for atom in call.invars]
    call = call.replace(invars=inputs)
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=call.outvars, eqns=[call])
    shapes = [jax.ShapeDtypeStruct(*_type(atom)) for atom in inputs]
    first = call.params.get("num_consts", 0)
    varied = [n for n, shape in enumerate(shapes) if n >= first and is_real(shape)]

    def derivative(*args: Any) -> Any:
        def function(*reals: Any) -> list[Any]:
            given = dict(zip(varied, reals, strict=True))
            outputs = jaxpr_as_fun(close_jaxpr(alone))(
                *(given.get(n, a) for n, a in enumerate(args))
            )
            return list(filter(is_real, outputs))

        point = tuple(args[n] for n in varied)
        if call.primitive.name != "custom_vjp_call":
            return jax.jvp(function, point, point)
        outputs, pull_back = jax.vjp(function, *point)
        return pull_back(outputs)

    try:
        # Within a widened `solve`, the rule is in float64 whatever the caller's mode.
        with jax.enable_x64(has_x64() or any(shape.dtype == np.float64 for shape in shapes)):
            traced = without_stale_copies(
                lambda: jax.make_jaxpr(lambda *a: derivative(*a))(*shapes)
            )
    except Exception:
        # A rule may refuse an argument that the solver never varies. Then nothing is reused.
        return object()
    return _setting(traced, rules=False)


def _holds_functions(operation: Any) -> bool:
    """From JAX 0.11, `custom_root` is one operation that holds closures, new at each trace."""
    return any(map(callable, getattr(operation, "params", {}).values()))


def _expand(operation: Any, equation: Any) -> Any:
    """Return the jaxpr of the plain operations that JAX will put in the place of `operation`."""
    shapes = operation.in_tree.unflatten(atom.aval for atom in equation.invars)
    return without_stale_copies(lambda: jax.make_jaxpr(lambda *a: operation.expand(*a))(*shapes))


def _setting(value: Any, rules: bool) -> Hashable:
    if hasattr(value, "eqns"):
        return _inner_key(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, rules) for item in value)
    return _value(value)


def _inner_key(inner: Any, rules: bool) -> Hashable:
    if rules and inner in _KNOWN:
        return _KNOWN[inner]
    constants = tuple(map(_value, getattr(inner, "consts", ())))
    key = Static((jaxpr_key(getattr(inner, "jaxpr", inner), rules=rules), constants))
    # An array that a jaxpr shares with its owner may yet change.
    if rules and not any(is_numpy(v) and v.ndim for v in values_in(inner)):
        _KNOWN[inner] = key
    return key


def _value(value: Any) -> Hashable:
    if isinstance(value, int | str | None):
        return value
    # A solve within a term puts its own numbers on the device anew at each trace.
    is_small = isinstance(value, jax.Array) and value.size <= _MOST_FETCHED and not is_key(value)
    if (
        isinstance(value, float | complex | np.generic)
        or is_numpy(value)
        or (is_small and is_readable(value))
    ):
        array = np.asarray(value)
        content = array.tobytes()
        return array.dtype, array.shape, content if array.size < 8 else _digest(content)
    return Static(value)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _type(atom: Any) -> tuple[Any, Any]:
    return getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)


def _only_strengthens(equation: Any) -> bool:
    """Whether it only turns a weak type into a strong one, as when 2.0 meets an array."""
    is_conversion = equation.primitive.name == "convert_element_type"
    return (
        is_conversion
        and equation.params.get("sharding") is None
        and _type(equation.invars[0]) == _type(equation.outvars[0])
    )
