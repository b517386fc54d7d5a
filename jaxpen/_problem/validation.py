"""Checks of what users pass in, made at the entry points before anything compiles."""

import dataclasses
import inspect
import numbers
import traceback
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.keys import any_key
from jaxpen._base.tree import PyTree, is_traced
from jaxpen._data.disk import DiskArray
from jaxpen._data.frames import are_misaligned, is_frame
from jaxpen._data.sparse import is_sparse_data, sparse_parts
from jaxpen._problem.box import validate_bounds
from jaxpen._problem.forms import Converter, refuse_missing_values, tables_in, within_reach
from jaxpen._problem.integers import refuse_wrapped_entries
from jaxpen._problem.outer import refuse_bad_outer
from jaxpen._problem.problem import Problem, labelled_terms, with_terms
from jaxpen._problem.terms import (
    Chance,
    CVaR,
    Expectation,
    FiniteSum,
    Minibatch,
    Term,
    level_of,
    outer_of,
)

MAX_ROWS = 2**30
_RAREST_DRAW = 1e-5
_ARRAY = jax.Array | np.ndarray | np.generic


def checked_params(params: PyTree) -> PyTree:
    """`params` as strongly typed float32 or float64 JAX arrays."""

    narrowed = []

    def convert(path: Any, leaf: Any) -> Array:
        name = f"params{jax.tree_util.keystr(path)}"
        dtype = leaf.dtype if isinstance(leaf, _ARRAY) else type(leaf)
        if isinstance(leaf, _ARRAY | complex) and jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(
                f"{name} is complex, but every parameter must be real. Split it into its real and "
                'imaginary parts, as {"re": z.real, "im": z.imag}, and join them inside each term '
                'with params["re"] + 1j * params["im"].'
            )
        if not isinstance(leaf, _ARRAY | float) or dtype not in (np.float32, np.float64, float):
            raise TypeError(
                f"{name} is {getattr(dtype, '__name__', dtype)}, but every parameter must be a "
                "float32 or float64 array. Write 0.0 for 0, or convert with .astype(float). Keep "
                "what is not optimised out of params, with eqx.partition or nnx.split."
            )
        held = jax.dtypes.canonicalize_dtype(dtype)
        if isinstance(leaf, _ARRAY) and held != dtype:
            narrowed.append(name)
        if is_traced(leaf):
            return jnp.asarray(leaf, held)
        is_ready = isinstance(leaf, Array) and not leaf.weak_type
        return leaf if is_ready else jax.device_put(np.array(leaf, held))

    params = jax.tree.map_with_path(convert, params)
    if not any(leaf.size for leaf in jax.tree.leaves(params)):
        raise ValueError("params holds no numbers. Pass the starting point, such as jnp.zeros(n).")
    if narrowed:
        warnings.warn(
            f"{narrowed[0]} is float64, but JAX's x64 mode is off, so it is solved in float32. "
            'Call jax.config.update("jax_enable_x64", True) first, or pass float32.',
            stacklevel=callers_level(),
        )
    return params


def checked_problem(problem: Problem, params: PyTree, *, streams: bool = False) -> Problem:
    """`problem`, ready to be traced. If the caller `streams`, arrays on disk may stay there."""
    problem = checked_terms(problem)
    validate_bounds(problem.bounds, params)
    return within_reach(problem, streams=streams)


def checked_terms(problem: Problem) -> Problem:
    """`problem` with its data converted, once all but the parameters has been checked."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}. Wrap the objective: Problem(objective)."
        )
    if problem.jacobian not in (None, "fwd", "rev"):
        raise ValueError(f'jacobian is {problem.jacobian!r}. It must be "fwd", "rev" or None.')
    for role, terms in (("equality", problem.equality), ("inequality", problem.inequality)):
        if isinstance(terms, dict) and len({isinstance(name, str) for name in terms}) > 1:
            raise TypeError(f"{role} has the names {list(terms)}. Make them all strings.")
    convert = Converter()
    return with_terms(problem, lambda label, term: checked_term(label, term, convert))


def refuse_statistics(problem: Problem, user: str) -> None:
    """For what rests on unbiased minibatch estimates."""
    for label in statistics_of(problem):
        raise ValueError(
            f"{label} is not a plain mean, so a minibatch's estimate of it is biased, and "
            f"{user} cannot take it. Use the default method, Auto()."
        )


def statistics_of(problem: Problem) -> list[str]:
    """The labels of the terms that are not plain means."""
    return [
        label
        for label, term in labelled_terms(problem)
        if outer_of(term) is not None or isinstance(term, Chance | CVaR)
    ]


def checked_output(label: str, output: Any) -> Array:
    """What a term returned, as one real array."""
    if not isinstance(output, _ARRAY | int | float):
        raise TypeError(
            f"{label} returns a {type(output).__name__}, but must return one array. Join "
            "several outputs with jnp.stack or jnp.concatenate, or make each a named term."
        )
    values = jnp.asarray(output)
    if values.dtype == bool or jnp.iscomplexobj(values):
        raise TypeError(
            f"{label} returns {values.dtype}, but must return real numbers. Write "
            "`a - b` for a == b or a <= b, and give real and imaginary parts separately."
        )
    return values


def checked_key(key: Any, needed_by: list[str]) -> Array:
    """`key` as one typed PRNG key. It may be None if no term needs it."""
    if key is None:
        if needed_by:
            raise ValueError(
                f"{needed_by[0]} is sampled, so a PRNG key is required. Pass key=jax.random.key(0)."
            )
        return any_key()
    if isinstance(key, _ARRAY) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jax.device_put(key))
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key is {key!r}, not a PRNG key. Make one with jax.random.key(seed).")
    if key.shape:
        raise ValueError(f"key holds {key.shape} keys. Pass one, or use sweep for many seeds.")
    return key


def checked_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an integer. A whole float such as 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced. Pass a Python integer.")
    number = value.item() if isinstance(value, _ARRAY) and value.ndim == 0 else value
    whole = type(number) is int or (isinstance(number, float) and number.is_integer())
    if not whole or number < least:
        raise ValueError(f"{name} is {value!r}. It must be a whole number, at least {least}.")
    return int(number)


def require_between(
    name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False
) -> None:
    """Refuse a real setting outside (low, high), or [low, high]. A traced one cannot be seen."""
    if not isinstance(value, _ARRAY | float | int) or np.ndim(value):
        raise TypeError(f"{name} is {value!r}. It must be one number; use jax.vmap for several.")
    if is_traced(value):
        return
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{name} is {number:g}. It must lie in {interval}.")


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    return next((level for level, name in enumerate(packages) if name != "jaxpen"), 1)


def validate_level(label: str, term: Chance | CVaR) -> None:
    """Refuse a tail in the wrong role, or with a share that cannot be met."""
    kind, level = type(term).__name__, level_of(term)
    name = f"{label}: `{'at_most' if isinstance(term, Chance) else 'tail'}`"
    if label.startswith("equality") or (label == "objective" and isinstance(term, Chance)):
        raise ValueError(
            f"{label} is a {kind}, which cannot stand there. Pass it as an inequality."
        )
    if is_traced(level):
        raise TypeError(f"{name} sets the sample's size, so it cannot be traced. Pass a float.")
    require_between(name, level, 0, 1)
    if isinstance(term.term, Expectation) and min(level, 1 - level) < _RAREST_DRAW * (1 - 1e-9):
        raise ValueError(
            f"{name} is {level:g}, and plain draws cannot resolve a share below {_RAREST_DRAW:g}. "
            "Use a FiniteSum of importance samples, with their `weights`."
        )


def _validate_tail(label: str, term: Chance | CVaR) -> None:
    if not isinstance(term.term, FiniteSum | Expectation) or term.term.outer is not None:
        raise TypeError(
            f"{label}: {type(term).__name__} needs the rows of a term. Give it FiniteSum(fn, data) "
            "or Expectation(fn, sample), without `outer`."
        )
    validate_level(label, term)


def checked_term(label: str, term: Any, convert: Converter) -> Any:
    if isinstance(term, Chance | CVaR):
        _validate_tail(label, term)
        return dataclasses.replace(term, term=checked_term(label, term.term, convert))
    if not isinstance(term, Term):
        several = "" if label == "objective" else " Give several constraints as a dict by name."
        raise TypeError(
            f"{label} is a {type(term).__name__}, not a term. Pass a function of the parameters, "
            f"or an Exact, FiniteSum or Expectation.{several}"
        )
    if isinstance(term, Minibatch):
        raise TypeError(
            f"{label}: Minibatch is for `constrain` only. Here, use FiniteSum(fn, data), whose fn "
            "takes one row."
        )
    if not callable(term.fn) or (isinstance(term, Expectation) and not callable(term.sample)):
        raise TypeError(
            f"{label}: {type(term).__name__} was given something that is not a function. The forms "
            "are Exact(fn, args), FiniteSum(fn, data) and Expectation(fn, sample)."
        )
    refuse_bad_outer(label, outer_of(term))
    if isinstance(term, FiniteSum):
        term = _checked_sum(label, term, convert)
    for leaf in jax.tree.leaves(term):
        if not isinstance(leaf, numbers.Number) and not _is_numeric_array(leaf):
            raise TypeError(
                f"{label}: its arguments hold a {type(leaf).__name__} that is not numeric. Pass "
                "numbers and arrays only, and let the function close over the rest."
            )
    return term


def _checked_sum(label: str, given: FiniteSum, convert: Converter) -> FiniteSum:
    term = convert(label, given)
    _validate_weights(label, term.weights, _checked_rows(label, term.data))
    refuse_missing_values(label, given, term.weights)
    for matrix in sparse_parts(term.data):
        refuse_wrapped_entries(label, matrix.entries)
    if are_misaligned(list(filter(is_frame, tables_in((given.data, given.weights))))):
        warnings.warn(
            f"{label}: its frames have the same index in different orders, but rows are paired by "
            "position. Align them, as with y.loc[X.index], or pass .to_numpy() if this is meant.",
            stacklevel=callers_level(),
        )
    return term


def _is_numeric_array(leaf: Any) -> bool:
    is_numpys = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufcV"
    return isinstance(leaf, Array | DiskArray) or is_sparse_data(leaf) or is_numpys


def _checked_rows(label: str, data: PyTree) -> int:
    leaves = tables_in(data)
    if not leaves or not all(_is_numeric_array(leaf) and leaf.ndim for leaf in leaves):
        raise TypeError(
            f"{label}: `data` must be numeric arrays with one row per example, or a pytree of "
            "them. A pandas frame, a sparse matrix or an array on disk is one. Convert a list or "
            "any other kind of table with np.asarray."
        )
    rows, *others = dict.fromkeys(leaf.shape[0] for leaf in leaves)
    if others:
        raise ValueError(
            f"{label}: the arrays in `data` have {rows} and {others[0]} rows. FiniteSum averages "
            "over the leading axis, so they must agree."
        )
    if rows == 0:
        raise ValueError(f"{label}: `data` has no rows, so its mean is undefined. Pass some.")
    if rows > MAX_ROWS:
        raise ValueError(
            f"{label}: `data` has {rows:,} rows, and the limit is {MAX_ROWS:,}. Group several "
            "examples in a row, or sample them with an Expectation."
        )
    return rows


def _validate_weights(label: str, weights: Any, rows: int) -> None:
    if weights is None:
        return
    if not _is_numeric_array(weights) or weights.shape != (rows,):
        raise ValueError(f"{label}: `weights` must be an array of shape ({rows},), one per row.")
    if is_traced(weights):
        return
    if isinstance(weights, DiskArray):
        weights = np.array(weights.survey[:2])
    if not isinstance(weights, Array) or len(weights.devices()) == 1:
        # In NumPy, which compiles nothing.
        weights = np.asarray(weights)
    with jax.ensure_compile_time_eval():
        least, most = float(weights.min()), float(weights.max())
    if not 0 <= least <= most < np.inf:
        raise ValueError(
            f"{label}: `weights` must be finite and not negative. Use 0 to drop a row."
        )
    if most == 0:
        raise ValueError(
            f"{label}: every weight is zero, so the mean is undefined. Check that the mask selects "
            "at least one row."
        )
