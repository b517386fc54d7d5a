"""The state of `constrain`, and the fields of it that users log."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxpen._base.linalg import norm
from jaxpen._base.tree import PyTree
from jaxpen._constrain.derivatives import Slopes
from jaxpen._constrain.leaves import ParamsLayout
from jaxpen._constrain.memory import Memory, Vectors, new_memory
from jaxpen._constrain.rows import Route, Rows
from jaxpen._constrain.running import Running
from jaxpen._constrain.saved import filled
from jaxpen._constrain.steering import scattered
from jaxpen._constrain.tails import counted_excess, rate_per_margin
from jaxpen._constrain.terms import GivenTerms, Named
from jaxpen._linalg.subproblem import excess


class ConstrainState(NamedTuple):
    """The state of `constrain`, which describes the fields. `memory` is private."""

    multipliers: Named
    violation: Array
    skipped: Named
    inner_state: optax.OptState
    memory: Memory
    constraints: Named
    no_slope: Named

    def restore(self, saved: Any) -> "ConstrainState":
        """This new state, with the multipliers, counts and inner state of a checkpoint.

        `saved` is a state of any release, as Flax or Orbax loads it without a target. The running
        estimates start afresh.
        """
        kept = self._replace(memory=None, constraints=None, no_slope=None)  # type: ignore[arg-type]
        return filled(kept, saved)._replace(
            memory=self.memory, constraints=self.constraints, no_slope=self.no_slope
        )


def new_state(
    terms: GivenTerms, rows: Rows, layout: ParamsLayout, inner_state: optax.OptState
) -> ConstrainState:
    def zeros(dtype: Any) -> Named:
        return terms.named({term.label: jnp.zeros(term.shape, dtype) for term in rows.terms})

    return ConstrainState(
        multipliers=zeros(layout.dtype),
        violation=jnp.zeros((), layout.dtype),
        skipped=terms.named({term.label: jnp.zeros((), jnp.int32) for term in rows.terms}),
        inner_state=inner_state,
        memory=new_memory(rows, layout.leaves(layout.params), layout.structure),
        constraints=zeros(layout.dtype),
        no_slope=zeros(bool),
    )


def marked(structure: Any, placeholder: PyTree, inner_state: optax.OptState) -> ConstrainState:
    """A state of `structure`, with `placeholder` for all that is shaped like the parameters."""
    state = structure.unflatten([0] * structure.num_leaves)
    vectors = Vectors(*(None if tree is None else placeholder for tree in state.memory.vectors))
    vectors = vectors._replace(jacobian=(placeholder,) * len(state.memory.vectors.jacobian))
    return state._replace(inner_state=inner_state, memory=state.memory._replace(vectors=vectors))


class Observed(NamedTuple):
    """What a step found that the memory does not keep."""

    seen: Array
    slopes: dict[str, Slopes]
    tables: dict[str, Array]
    lost: dict[str, Array]


def own_multipliers(
    state: ConstrainState, terms: GivenTerms, centres: dict[str, Any]
) -> dict[str, Array]:
    """By label. A `Chance` is reported as a probability, and steered as a quantile."""
    found = terms.by_label(state.multipliers)
    return found | {n: found[n] * rate_per_margin(centres[n]) for n in terms.chances}


def reported(
    state: ConstrainState,
    terms: GivenTerms,
    rows: Rows,
    run: Running,
    report: Observed,
    before: dict[str, Array],
    centres: dict[str, Any],
) -> ConstrainState:
    """`before` holds the step's `own_multipliers`."""
    now, filtered = run.statistics, rows.filtered
    # The integral is the feedback's multiplier without the noise of its proportional part.
    multipliers = now.integral.at[: len(now.fit.multipliers)].set(now.fit.multipliers)
    # Once a schedule has all but stopped the parameters, a multiplier no longer acts on anything.
    last = filtered.join(before, multipliers.dtype)
    multipliers += (1 - now.response.decay) * (last - multipliers)
    values, no_slope = terms.by_label(state.constraints), terms.by_label(state.no_slope)
    values |= filtered.split(now.filter.latest)
    no_slope |= filtered.split(_lacks_slope(run, filtered))
    missing, by_label = filtered.split(~report.seen), filtered.split(multipliers) | report.tables
    for label, chance in terms.chances.items():
        values[label] = counted_excess(chance, centres[label])
        by_label[label] /= rate_per_margin(centres[label])

    def violated(is_inequality: bool, values: Array) -> Array:
        return jnp.maximum(values, 0) if is_inequality else values

    uncounted = []
    for term in rows.on(Route.PER_EXAMPLE).terms:
        label, batch = term.label, report.slopes[term.label]
        is_stuck = (batch.slopes == 0) & (violated(term.is_inequality, batch.values) != 0)
        values[label] = scattered(values[label], batch, batch.values)
        no_slope[label] = scattered(no_slope[label], batch, is_stuck)
        missing[label] = ~batch.seen & (batch.indices != -1)
        assert batch.uncounted is not None
        uncounted.append(norm(violated(term.is_inequality, batch.uncounted)))
    skipped = {
        label: count + (missing[label].any() | report.lost.get(label, False)).astype(count.dtype)
        for label, count in terms.by_label(state.skipped).items()
    }
    norms = [norm(violated(term.is_inequality, values[term.label])) for term in rows.terms]
    return state._replace(
        multipliers=terms.named(by_label),
        violation=norm(jnp.stack(norms + uncounted)),
        skipped=terms.named(skipped),
        constraints=terms.named(values),
        no_slope=terms.named(no_slope),
    )


def _lacks_slope(run: Running, rows: Rows) -> Array:
    """The filtered rows that are violated, and whose slope has long been zero."""
    is_flat = run.statistics.sensitivity.flat_share[: rows.size] > 0.99
    return is_flat & (excess(run.statistics.filter.latest, rows.is_inequality) != 0)
