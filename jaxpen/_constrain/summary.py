"""Which constraints are not being met, and the table that a state prints."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpen._constrain.layout import Blocks, Entry, Layout
from jaxpen._constrain.memory import Working
from jaxpen._linalg.subproblem import excess

_NOISE_SHARE, _STEP_SHARE = 0.3, 0.01
"""What is too little to count: of a batch's deviation, three standard errors of a hundred batches'
mean; and of the most that a step could ever change the value."""
_FALLING = 0.98
"""The share of its recent average below which a violation is on its way."""
_MOST_LINES = 40


def find_unmet(state: Working, layout: Layout) -> tuple[Blocks, Array]:
    """Return the constraints that are not being met, and the rows that are still on their way."""
    now, rows, first = state.statistics, state.statistics.filter, len(layout.owners)
    slight = _STEP_SHARE * now.response.peaks[0] * jnp.sqrt(now.slopes.mean)
    noise = _NOISE_SHARE * jnp.sqrt(rows.value_noise) + jnp.sqrt(rows.movement)
    latest, average = (abs(excess(a, layout.is_inequality)) for a in (rows.latest, rows.average))
    is_violated = jnp.minimum(latest, average) > slight[:first] + noise
    is_nearing = (latest < _FALLING * average) | (now.approach.remaining > 0) | (state.steps < 2)
    unmet = [(is_violated & ~is_nearing) | ((rows.sightings == 0) & (state.steps > 0))]
    for entry, values in zip(layout.tables, state.constraints[1:], strict=True):
        columns = slight[first : (first := first + math.prod(entry.shape[1:]))]
        sizes = abs(excess(values, np.array(entry.is_inequality)))
        unmet.append(sizes > columns.reshape(1, *entry.shape[1:]))
    return unmet, is_violated & is_nearing


def summarize(state: Working, layout: Layout) -> str:
    """Return a line for each entry, which for an array shows its worst constraint."""
    (unmet, is_nearing), never = find_unmet(state, layout), [False] * len(layout.tables)
    notes = [is_nearing, *never], [state.statistics.filter.sightings == 0, *never]
    blocks = state.constraints, state.multipliers, unmet, state.no_slope, *notes
    columns = [layout.split(list(map(np.asarray, each))) for each in blocks]
    skipped = layout.by_entry.split(list(map(np.asarray, state.skipped)))
    entries = zip(layout.entries, skipped, *columns, strict=True)
    lines = [_describe(entry, *arrays) for entry, *arrays in entries if entry.size]
    if len(lines) > _MOST_LINES:
        lines.sort(key=lambda line: not line[3].startswith("NOT MET"))
        lines[_MOST_LINES:] = [(f"and {len(lines) - _MOST_LINES} more", "", "", "")]
    lines.insert(0, ("constraint", "value", "multiplier", ""))
    width = max(len(line[0]) for line in lines)
    rows = (f"  {a:<{width}}  {b:>10}  {c:>10}  {d}".rstrip() for a, b, c, d in lines)
    title = f"ConstrainState after {state.steps} updates, with a violation of {state.violation:.3g}"
    return "\n".join([title, *rows])


def _describe(entry: Entry, skipped: Array, *arrays: Array) -> tuple[str, str, str, str]:
    values, multipliers, unmet, no_slope, is_nearing, is_unseen = np.broadcast_arrays(*arrays)
    sizes = values if entry.is_inequality else np.abs(values)
    worst = np.unravel_index(np.where(unmet | ~unmet.any(), sizes, -np.inf).argmax(), entry.shape)
    verdict = "approaching" if is_nearing.any() else "not seen yet" if is_unseen.all() else "met"
    if unmet.any():
        verdict = "NOT MET" + f" in {unmet.sum()} of {entry.size}" * (entry.size > 1)
        verdict += ": never finite" if is_unseen[worst] else ": no slope" * bool(no_slope[worst])
    verdict += f"; skipped in {skipped} updates" * bool(skipped)
    label = entry.label + str(list(map(int, worst))) * bool(entry.shape)
    return label, f"{values[worst]:.3g}", f"{multipliers[worst]:.3g}", verdict
