"""The user's terms, traced afresh at each call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.arrays import in_jax
from jaxpen._base.compile import full_precision
from jaxpen._base.keys import any_key
from jaxpen._base.placement import Site, platform_of
from jaxpen._base.tree import PyTree, is_numpy, is_traced
from jaxpen._problem import mistakes
from jaxpen._problem.advice import advising
from jaxpen._problem.dataflow import Dataflow
from jaxpen._problem.draws import add_lattice_shifts, hoist_draws
from jaxpen._problem.every_row import means_every_row, trace_every_row
from jaxpen._problem.forms import needs_converting, row_of, with_rows_alone, with_streamed
from jaxpen._problem.integers import refuse_wrapped_arguments, refuse_wrapped_constants, would_wrap
from jaxpen._problem.jumps import steps_to_smooth
from jaxpen._problem.mixture import first_mixture, suits_plain_draws
from jaxpen._problem.nesting import WITHIN_TERM
from jaxpen._problem.outer import as_averaged
from jaxpen._problem.packing import Packing
from jaxpen._problem.problem import Problem, labelled_terms, unwrapped_terms, with_terms
from jaxpen._problem.random_bits import find_random_bits
from jaxpen._problem.statement import checked_problem
from jaxpen._problem.tail import Tail
from jaxpen._problem.terms import Chance, CVaR, Exact, Expectation, FiniteSum, level_of, outer_of
from jaxpen._problem.traced import Traced, trace
from jaxpen._problem.validation import checked_output

_WORTH_SHARING = 2**12


def traced_problem(problem: Problem, params: PyTree) -> Problem:
    """`problem`, with a `Traced` in the place of each function."""
    packing = Packing.of(params)
    # A method's own `init` and `step`, and `Oracles`, may be called with the problem as it came.
    sums = [term for _, term in unwrapped_terms(problem) if isinstance(term, FiniteSum)]
    if needs_converting([(term.data, term.weights) for term in sums]):
        problem = checked_problem(problem, params)
    with full_precision():
        traced = with_terms(problem, lambda label, term: traced_term(label, term, packing))
    return with_site(traced, site_of(traced) or Site(platform_of((traced, params))))


def site_of(problem: Problem) -> Any:
    """The `Site` of a traced problem."""
    return next((term.fn.site for _, term in labelled_terms(problem) if term.fn.site), None)


def with_site(problem: Problem, site: Site) -> Problem:
    return with_terms(problem, lambda _, term: dataclasses.replace(term, fn=term.fn.at(site)))


def traced_term(label: str, term: Any, packing: Packing) -> Any:
    if isinstance(term, Chance | CVaR):
        return _traced_tail(label, term, packing)
    if isinstance(term.fn, Traced):
        return term
    return jax.tree.map(_strong, add_lattice_shifts(_trace_parts(label, term, packing), packing))


def _trace_parts(label: str, term: Any, packing: Packing) -> Any:
    others: list[PyTree] = []
    given, is_sampled = None, isinstance(term, FiniteSum | Expectation)
    if isinstance(term, Exact):
        others = [given := term.args]
    elif isinstance(term, FiniteSum):
        term = with_rows_alone(term)
        others = [row_of(given := term.data)]
        term = with_streamed(term, packing.dtype)
    elif isinstance(term, Expectation):
        term = dataclasses.replace(term, sample=_traced_sampler(label, term.sample))
        others = [term.sample.code.outputs]
    if outer_of(term) is not None:
        term = _traced_with_outer(label, term, packing, others[0], given)
    else:
        function = _with_checked_output(label, term.fn, is_sampled)
        fn, flow = _trace_and_inspect(label, function, packing, others, given, is_sampled)
        term = dataclasses.replace(term, fn=fn)
        if label == "objective" and not steps_to_smooth(term):
            mistakes.refuse_steps(label, flow)
    return hoist_draws(term, packing.like) if isinstance(term, Expectation) else term


def _traced_tail(label: str, term: Chance | CVaR, packing: Packing) -> Any:
    traced = jax.tree.map(_strong, _trace_parts(label, term.term, packing))
    is_chance = isinstance(term, Chance)
    outputs = traced.fn.code.outputs
    if not outputs.size or (outputs.size > 1 and not is_chance):
        raise ValueError(
            f"{label}: `fn` returns shape {outputs.shape}, but {type(term).__name__} needs "
            + ("at least one margin." if is_chance else "a scalar. Make each entry a named term.")
        )
    if is_chance and Dataflow(traced.fn.code).is_step():
        raise ValueError(
            f"{label}: `fn` has no slope, as a comparison has none. For the event g > 0, return g "
            "itself: Chance does the counting."
        )
    if means_every_row(term):
        return trace_every_row(traced, packing)
    one, zero = np.ones((), packing.dtype), np.zeros((), packing.dtype)
    level, mixture = float(level_of(term)), None
    if isinstance(traced, Expectation):
        bits = find_random_bits(traced.sample.code)  # type: ignore[attr-defined]
        mixture = first_mixture(level, bits, outputs.size, packing.dtype)
        if mixture is None and not suits_plain_draws(level):
            raise ValueError(
                f"{label}: a share of {level:g} needs importance sampling, but every draw is made "
                "in a rejection loop, a branch or a callback, where it cannot be steered. Make "
                "the draws from jax.random.normal or uniform, by the inverse distribution function."
            )
    traced = dataclasses.replace(traced, outer=Tail(is_chance, level, one, zero, mixture))
    if label == "objective" and not steps_to_smooth(traced):
        mistakes.refuse_steps(label, Dataflow(traced.fn.code))
    return traced


def _traced_with_outer(label: str, term: Any, packing: Packing, row: PyTree, given: PyTree) -> Any:
    """The means pass from `fn` to `outer` as one vector."""
    layouts = []

    def ravel_output(params: PyTree, row: PyTree) -> Array:
        with advising(label, sees_rows=True):
            output = term.fn(params, row)
        output = as_averaged(label, output, packing.dtype)
        layouts.append(Packing.of(output))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(output)])

    def of_vector(params: PyTree, means: Array) -> Any:
        with in_jax():
            return term.outer(params, layouts[0].unflatten(means))

    fn, inner_flow = _trace_and_inspect(label, ravel_output, packing, [row], given, True)
    function = _with_checked_output(label, of_vector, False)
    outer, flow = _trace_and_inspect(label, function, packing, [fn.code.outputs], None, False)
    traced = dataclasses.replace(term, fn=fn, outer=outer)
    if label == "objective" and (flow.is_step() or not steps_to_smooth(traced)):
        mistakes.refuse_steps(label, inner_flow, flow)
    return traced


def _trace_and_inspect(
    label: str,
    function: Callable[..., Array],
    packing: Packing,
    others: list[PyTree],
    given: PyTree,
    is_sampled: bool,
) -> tuple[Traced, Dataflow]:
    """`function` traced, once its operations have been searched for mistakes."""
    with WITHIN_TERM(True):
        fn = trace(function, packing.like, *others)
    flow = Dataflow(fn.code, fn.captured)
    refuse_wrapped_arguments(label, flow, given)
    refuse_wrapped_constants(label, fn, function, packing.like, *others)
    mistakes.refuse_constant_indices(label, flow)
    mistakes.refuse_bare_callbacks(label, flow)
    if is_sampled:
        mistakes.refuse_row_statistics(label, flow)
    return fn, flow


def _traced_sampler(label: str, sample: Callable[[Array], PyTree]) -> Traced:
    with advising(f"`sample` of {label}"):
        traced = trace(sample, any_key(), rules=False)
    mistakes.refuse_frozen_draws(label, sample, traced)
    refuse_wrapped_constants(label, traced, sample, any_key())
    return traced


def on_device(tree: PyTree) -> PyTree:
    """`tree` with each NumPy array on the device: once, however many terms share it."""
    by_identity: dict[int, Array] = {}
    tables: list[tuple[np.ndarray, Array]] = []

    def place_table(leaf: np.ndarray) -> Array:
        # JAX knows an array by its identity, and may hold a stale copy of it. A view is new.
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("="))
        values = np.asarray(leaf, dtype).view()
        if values.nbytes < _WORTH_SHARING:
            return jax.device_put(values)
        for earlier, array in tables:
            if _same_contents(earlier, values):
                return array
        tables.append((values, jax.device_put(values)))
        return tables[-1][1]

    def place(leaf: Any) -> Any:
        if would_wrap(leaf):
            # A bound or a weight. No term that reads such an integer gets this far.
            return jax.device_put(np.asarray(leaf, np.float32))
        if is_numpy(leaf) and id(leaf) not in by_identity:
            by_identity[id(leaf)] = place_table(leaf)
        return by_identity.get(id(leaf), leaf)

    return jax.tree.map(place, tree)


def _strong(leaf: Any) -> Any:
    """A trace has fixed all promotions, and a weak type would only be a reason to compile again."""
    kind = jax.typeof(leaf)
    return np.array(leaf, kind.dtype) if kind.weak_type and not is_traced(leaf) else leaf


def _same_contents(a: np.ndarray, b: np.ndarray) -> bool:
    """Each function that closes over a table gets a view or a narrowed copy of its own."""
    if a.shape != b.shape or a.dtype != b.dtype or a.itemsize > 8:
        return False
    a, b = (np.asarray(side).view(f"u{side.itemsize}") for side in (a, b))
    return np.array_equal(a[:1], b[:1]) and np.array_equal(a, b)


def _with_checked_output(
    label: str, fn: Callable[..., Any], sees_rows: bool
) -> Callable[..., Array]:
    def call_and_check(*args: PyTree) -> Array:
        with advising(label, sees_rows=sees_rows):
            output = fn(*args)
        output = checked_output(label, output)
        if label == "objective" and output.size != 1:
            raise ValueError(
                f"objective returns shape {output.shape}, but must return a scalar. Reduce it with "
                "jnp.sum or jnp.mean."
            )
        return output

    return call_and_check
