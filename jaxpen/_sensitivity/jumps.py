"""Whether an expectation's draws jump as an input that is being differentiated moves.

The mean of the draws' derivatives is the derivative of their mean only if each draw is continuous
in the input (Glasserman, 2004, section 7.2). A comparison need not break that, as in Huber's loss,
so where the code has one, draws are searched for a jump by bisection.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._base.control import when
from jaxpen._base.tree import PyTree
from jaxpen._problem.dataflow import Dataflow, Node, carries_slope
from jaxpen._problem.jumps import needs_lattice, steps_between
from jaxpen._problem.problem import Problem, labelled_terms
from jaxpen._problem.terms import Expectation
from jaxpen._sensitivity.secants import MOST_INPUTS
from jaxpen._terms.jumping_term import JumpWidths

Varied = tuple[bool, ...]
"""For each leaf of a traced problem, whether it is being differentiated."""

_NESTED = {"cond", "scan", "while", "checkpoint", "remat2", "closed_call"}
_LEAST_PROBES, _MOST_PROBES, _MOVED_AT_ONCE = 64, 2048, 2**22
_DECADES = -4, 6
"""Of a probe's width over the input's size. Nothing else says how far apart the draws are."""
_DECADES_IN_LOOPS = -4, -0.5
"""An input of another sign or size might keep a `while_loop` from ending."""
_NARROW, _WIDE = 2**4, 2**12
"""In units of rounding: a jump is a change over the first that the second adds little to."""


def mark_varied(changes: list[Any]) -> Varied:
    return tuple(change is not None for change in changes)


def find_suspects(problem: Problem, varied: Varied) -> list[str]:
    """Return the labels of the expectations in which a varied input and the draws meet in a step.

    A discrete choice in plain sight in `sample` is refused at once.
    """
    suspects = []
    for label, term in _mark_expectations(problem, varied).items():
        sampler, fn = Dataflow(term.sample.code), Dataflow(term.fn.code)
        steps = _find_steps(sampler, _varied_inputs(sampler, term.sample), sampler.first_argument)
        if sampler.depends_on(node for node in steps if not carries_slope(node)):
            raise NotImplementedError(
                f"`sample` of {label} makes a discrete choice that depends on a value being "
                "differentiated, so the draws' derivative is not that of their mean. Draw from a "
                "fixed distribution and weight `fn` by the likelihood ratio, or sum over the "
                "outcomes."
            )
        if sampler.depends_on(steps) or fn.depends_on(_find_steps(fn, _moved(fn, term), fn.row)):
            suspects.append(label)
    return suspects


def needs_secants(term: Any, marked: Any) -> list[bool] | None:
    """Return which leaves are varied, if a lattice smooths the term and they may move its jumps."""
    if not needs_lattice(term):
        return None
    flow, marks = Dataflow(term.fn.code), jax.tree.leaves((marked.fn, marked.sample))
    leaves = zip(jax.tree.leaves((term.fn, term.sample)), marks, strict=True)
    is_few = sum(leaf.size for leaf, is_varied in leaves if is_varied) <= MOST_INPUTS
    return marks if is_few and steps_between(flow, _moved(flow, marked), flow.row) else None


def _is_covered(term: Any, marked: Any) -> bool:
    """Return whether smoothing the term's jumps smooths all that the varied inputs move."""
    if needs_lattice(term):
        return needs_secants(term, marked) is not None
    fn, sampler = Dataflow(term.fn.code), Dataflow(term.sample.code)
    in_sampler = _varied_inputs(sampler, marked.sample), sampler.first_argument
    own = steps_between(fn, fn.first_argument, fn.row)
    is_within = steps_between(fn, _moved(fn, marked), fn.row) <= own
    return is_within and not sampler.depends_on(_find_steps(sampler, *in_sampler))


def _moved(flow: Dataflow, marked: Any) -> list[Node]:
    return _varied_inputs(flow, marked.fn) + flow.row * any(jax.tree.leaves(marked.sample))


def find_jumps(
    varied: Varied, problem: Problem, params: PyTree, smoothed: dict[int, JumpWidths], key: Array
) -> dict[str, Array]:
    """Return for each suspect, by label, whether a jump was found that is not `smoothed`."""
    terms, marked, found = dict(labelled_terms(problem)), _mark_expectations(problem, varied), {}
    for label in find_suspects(problem, varied):
        setting, pair = smoothed.get(list(terms).index(label)), (terms[label], marked[label])
        is_smoothed = setting.is_on if setting and _is_covered(*pair) else False
        search = functools.partial(_search, *pair, params, key)
        found[label] = when(~jnp.asarray(is_smoothed), lambda _, f=search: f(), jnp.array(False))  # type: ignore[misc]
    return found


def refuse_jumps(jumps: dict[str, Array]) -> None:
    for label in filter(jumps.get, jumps):
        raise NotImplementedError(
            f"{label}: a draw's value jumps as a value being differentiated moves, as with z < c, "
            "so the draws' derivative is not that of their mean. Smooth the step, as "
            "jax.nn.sigmoid((c - z) / width) does, or take differences of `solve`."
        )


def _mark_expectations(problem: Problem, varied: Varied) -> dict[str, Any]:
    """Return the expectations by label, with whether each number is varied in its place."""
    marked = labelled_terms(jax.tree.unflatten(jax.tree.structure(problem), varied))
    return {label: term for label, term in marked if isinstance(term, Expectation)}


def _varied_inputs(flow: Dataflow, marked: Any) -> list[Node]:
    pairs = zip(flow.inputs, jax.tree.leaves(marked), strict=False)
    return [node for node, is_varied in pairs if is_varied]


def _find_steps(flow: Dataflow, moved: list[Node], random: list[Node]) -> list[Node]:
    """Return the steps that both reach, and the loops and branches, which may hold some."""
    reached = flow.reached(moved, lambda node: node.operation != "stop_gradient")
    both = reached & flow.reached(random)
    return [node for node in both if not carries_slope(node) or node.operation in _NESTED]


def _search(term: Any, marked: Any, params: PyTree, key: Array) -> Array:
    leaves, structure = jax.tree.flatten((term.fn, term.sample))
    marks = jax.tree.leaves((marked.fn, marked.sample))
    inputs = {n: leaves[n] for n, is_varied in enumerate(marks) if is_varied and leaves[n].size}
    dtype = jnp.result_type(*jax.tree.leaves(params))
    rounding = max(float(jnp.finfo(a.dtype).eps) for a in (np.zeros((), dtype), *inputs.values()))
    flows = [Dataflow(function.code) for function in (term.fn, term.sample)]
    has_loop = any(node.operation == "while" for flow in flows for node in flow.nodes)
    least, most = _DECADES_IN_LOOPS if has_loop else _DECADES

    def probe(number: Array) -> Array:
        draw, other, *keys = jax.random.split(jax.random.fold_in(key, number), 5)
        is_relative = has_loop | (number // len(inputs) % 2 == 0)
        directions, offset = {}, jnp.zeros((), dtype)
        for turn, (n, leaf) in enumerate(inputs.items()):
            mix = _draw_mix(keys[0], leaf.shape, dtype) * (number % len(inputs) == turn)
            size = jnp.where(is_relative & (leaf != 0), jnp.abs(leaf), 1)
            directions[n] = mix * size
            offset = jnp.maximum(offset, jnp.abs(mix * leaf / size).max())
        weights = _draw_mix(keys[1], term.fn.code.outputs.shape, dtype)

        def value(step: Array, draw: Array = draw) -> Array:
            moved = {n: (a + step * directions[n]).astype(a.dtype) for n, a in inputs.items()}
            fn, sample = jax.tree.unflatten(
                structure, [moved.get(n, a) for n, a in enumerate(leaves)]
            )
            return jnp.where(weights != 0, weights * fn(params, sample(draw)), 0).sum()

        width = 10 ** jax.random.uniform(keys[2], (), dtype, least, most)
        halvings = int(np.log2(10.0**most / rounding)) + 8
        step = _bisect(jax.vmap(value), width, halvings)
        unit = rounding * (jnp.abs(step) + offset) + width * 2.0**-halvings
        steps = step + unit * jnp.array([-_NARROW, _NARROW, -_WIDE, _WIDE], dtype)
        own, others = jax.vmap(jax.vmap(value, (0, None)), (None, 0))(
            steps, jnp.stack([draw, other])
        )
        jump, around, shared = jnp.abs(jnp.diff(jnp.append(own, others[:2])))[::2]
        noise = jnp.finfo(dtype).eps ** 0.5 * jnp.abs(own).max()
        noise += rounding**0.5 * jnp.abs(own[0] - others[0])
        # At a pole `jump` is the greater by far. Where all draws jump at once, so does their mean.
        is_step = (jump > around / 2) & (jump < 2 * around)
        return is_step & (jump > noise) & (shared < jump / 1000)

    at_once = max(_MOVED_AT_ONCE // sum(leaf.size for leaf in inputs.values()), 1)
    numbers = jnp.arange(np.clip(at_once, _LEAST_PROBES, _MOST_PROBES), dtype=np.int32)
    return jax.lax.map(probe, numbers, batch_size=min(at_once, _LEAST_PROBES)).any()


def _draw_mix(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Return weights of about ±1 on anything from one entry to all, as their units may differ."""
    first, second, third = jax.random.split(key, 3)
    ranks, signed = (jax.random.uniform(k, shape, dtype, -1, 1) for k in (first, second))
    share = float(np.prod(shape)) ** -jax.random.uniform(third, (), dtype)
    is_chosen = (ranks < 2 * share - 1) | (ranks == ranks.min())
    return jnp.where(is_chosen, signed + jnp.sign(signed) / 2, 0)


def _bisect(values: Any, width: Array, halvings: int) -> Array:
    """Return the point within ±`width` to which the largest second differences lead."""

    def halve(_: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, half, known = carry[0], carry[1] / 2, carry[2]
        left, right = values(centre + half * jnp.array([-1, 1]))
        five = jnp.stack([known[0], left, known[1], right, known[2]])
        best = jnp.argmax(jnp.nan_to_num(jnp.abs(jnp.diff(five, 2))))
        kept = jax.lax.dynamic_slice_in_dim(five, best, 3)
        return centre + half * (best - 1).astype(half.dtype), half, kept

    first = 0 * width, width, values(width * jnp.array([-1, 0, 1]))
    return jax.lax.fori_loop(0, halvings, halve, first)[0]
